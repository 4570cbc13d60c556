/* The control logic of a 20 A charger for a Pylontech battery. It is the same on the product and on the host.
 * Build and test it in this file's folder. If bmsnode.h is missing, `bmsnode export c-header` prints it.
 *
 *   cc -o firmware control.c board_bmsnode.c
 *   bmsnode test charger --strict --virtual-time --config firmware.yaml -- ./firmware
 */
#include "board.h"

enum { LIMITS = 0x351, SOC = 0x355, ALARMS = 0x359, REQUESTS = 0x35C }; /* The battery sends these frames. */
enum { ALARMS_THAT_STOP = 0x099A }; /* These are high voltage, heat, cold, over-current and a system error. */
enum { CHARGE_ENABLE = 0x80 };
enum { RATED_DA = 200, TIMEOUT_MS = 5000, CONTROL_PERIOD_MS = 100 };

/* This is what the battery has last sent. A name that ends in _da or _dv counts tenths of an amp or a volt. */
struct battery {
    bool is_present;
    uint32_t limits_received_ms;
    int32_t limit_da;
    int32_t limit_dv;
    bool has_alarm;
    bool is_disabled; /* Some batteries send no enable flag. */
};

/* The unsigned difference is right even when the clock has wrapped. `now > since + duration` would not be. */
static bool has_elapsed(uint32_t since_ms, uint32_t duration_ms) {
    return (uint32_t)(board_millis() - since_ms) >= duration_ms;
}

static uint16_t little_endian(const uint8_t *data) { return (uint16_t)(data[0] | data[1] << 8); }

static void receive(struct battery *battery, const struct board_can_frame *frame) {
    if (frame->is_extended)
        return;
    if (frame->id == LIMITS && frame->length == 8) {
        battery->limit_dv = little_endian(frame->data);
        battery->limit_da = (int16_t)little_endian(frame->data + 2);
        /* Only the frame with the limits counts as a sign of life, because old limits are not safe to follow. */
        battery->limits_received_ms = board_millis();
        battery->is_present = true;
    } else if (frame->id == SOC && frame->length >= 2) {
        board_show_soc(little_endian(frame->data));
    } else if (frame->id == ALARMS && frame->length >= 2) {
        battery->has_alarm = (little_endian(frame->data) & ALARMS_THAT_STOP) != 0;
    } else if (frame->id == REQUESTS && frame->length >= 1) {
        battery->is_disabled = !(frame->data[0] & CHARGE_ENABLE);
    }
}

static int32_t allowed_da(const struct battery *battery) {
    if (!battery->is_present || battery->has_alarm || battery->is_disabled || battery->limit_da < 0)
        return 0;
    if (battery->limit_da > RATED_DA)
        return RATED_DA;
    return battery->limit_da;
}

int main(void) {
    static struct battery battery;
    uint32_t controlled_ms = board_millis();
    for (;;) {
        struct board_can_frame frame;
        while (board_can_receive(&frame))
            receive(&battery, &frame);
        if (has_elapsed(battery.limits_received_ms, TIMEOUT_MS))
            battery.is_present = false;

        if (has_elapsed(controlled_ms, CONTROL_PERIOD_MS)) {
            controlled_ms += CONTROL_PERIOD_MS;
            board_set_power_stage(allowed_da(&battery), battery.limit_dv);
        }
        board_wait_for_tick();
    }
}
