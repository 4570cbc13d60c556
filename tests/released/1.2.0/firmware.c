/* A charger that follows Pylontech's charge current limit. It uses every function of the header. */
#define BMSNODE_IMPLEMENTATION
#include "bmsnode.h"

int main(void)
{
    const bmsnode_frame keep_alive = {0x305, false, 8, {0}};
    bmsnode_frame frame;
    double limit_a = 0;
    uint32_t received_ms = 0;
    for (;;) {
        while (bmsnode_receive(&frame)) {
            if (frame.id == 0x351 && !frame.extended && frame.length == 8) {
                limit_a = (frame.data[2] | frame.data[3] << 8) / 10.0;
                received_ms = bmsnode_millis();
            }
        }
        if (bmsnode_millis() - received_ms > 5000)
            limit_a = 0;
        bmsnode_set("current_a", limit_a);
        bmsnode_output("charge_limit_a", limit_a);
        bmsnode_send(&keep_alive);
        bmsnode_delay_ms(200);
    }
}
