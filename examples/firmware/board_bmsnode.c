/* The hardware layer for tests on the host. This is the only file that knows of bmsnode. */
#include "board.h"

#include <string.h>

#define BMSNODE_IMPLEMENTATION
#include "bmsnode.h"

uint32_t board_millis(void) { return bmsnode_millis(); }

void board_wait_for_tick(void) { bmsnode_delay_ms(1); }

bool board_can_receive(struct board_can_frame *frame) {
    bmsnode_frame received;
    while (bmsnode_receive(&received)) {
        if (received.length > sizeof frame->data)
            continue; /* This board has no CAN FD. */
        frame->id = received.id;
        frame->is_extended = received.extended;
        frame->length = received.length;
        memcpy(frame->data, received.data, sizeof frame->data);
        return true;
    }
    return false;
}

void board_set_power_stage(int32_t current_da, int32_t voltage_dv) {
    bmsnode_set("charger_voltage_v", voltage_dv / 10.0);
    bmsnode_set("current_a", current_da / 10.0);
}

void board_show_soc(uint16_t soc_percent) { bmsnode_output("soc_percent", soc_percent); }
