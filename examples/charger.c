/* A 20 A charger for a Pylontech battery, on SocketCAN.
 *
 *   cc -o charger examples/charger.c
 *   bmsnode test charger --strict --config examples/charger.yaml --iface vcan0 -- ./charger {channel}
 */
#include <linux/can.h>
#include <net/if.h>
#include <poll.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { LIMITS = 0x351, ALARMS = 0x359, REQUESTS = 0x35C }; /* The battery sends these frames. */
enum { STATUS = 0x310, SETPOINT = 0x311 };                 /* The charger sends these frames. */
enum { ALARMS_THAT_STOP = 0x099A, CHARGE_ENABLE = 0x80 };
enum { RATED_DA = 200, TIMEOUT_MS = 5000, PERIOD_MS = 200 };

/* This is what the battery has last sent. A name that ends in _da or _dv counts tenths of an amp or a volt. */
struct battery {
    int limit_da;
    int limit_dv;
    int64_t limits_received_ms;
    bool has_alarm;
    bool is_enabled;
};

static int64_t now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * INT64_C(1000) + now.tv_nsec / 1000000;
}

static uint16_t little_endian(const uint8_t *data) { return (uint16_t)(data[0] | data[1] << 8); }

/* The can_id of a 29-bit frame has a flag bit set, so such a frame matches none of these IDs. */
static void receive(struct battery *battery, const struct can_frame *frame) {
    if (frame->can_id == LIMITS && frame->can_dlc == 8) {
        battery->limit_dv = little_endian(frame->data);
        battery->limit_da = (int16_t)little_endian(frame->data + 2);
        battery->limits_received_ms = now_ms();
    } else if (frame->can_id == ALARMS && frame->can_dlc >= 2) {
        battery->has_alarm = little_endian(frame->data) & ALARMS_THAT_STOP;
    } else if (frame->can_id == REQUESTS && frame->can_dlc >= 1) {
        battery->is_enabled = frame->data[0] & CHARGE_ENABLE;
    }
}

static int allowed_da(const struct battery *battery) {
    bool is_lost = now_ms() - battery->limits_received_ms > TIMEOUT_MS;
    if (is_lost || battery->has_alarm || !battery->is_enabled || battery->limit_da < 0)
        return 0;
    return battery->limit_da < RATED_DA ? battery->limit_da : RATED_DA;
}

static void send_value(int bus, canid_t id, int value) {
    struct can_frame frame = {.can_id = id, .can_dlc = 2, .data = {value & 0xFF, value >> 8}};
    if (write(bus, &frame, sizeof frame) < 0)
        perror("write");
}

int main(int argc, char **argv) {
    const char *name = argc > 1 ? argv[1] : "can0";
    struct sockaddr_can address = {.can_family = AF_CAN, .can_ifindex = (int)if_nametoindex(name)};
    struct pollfd bus = {.fd = socket(PF_CAN, SOCK_RAW, CAN_RAW), .events = POLLIN};
    if (bus.fd < 0 || !address.can_ifindex || bind(bus.fd, (struct sockaddr *)&address, sizeof address) < 0) {
        perror(name);
        return 1;
    }

    struct battery battery = {.is_enabled = true}; /* Some batteries send no enable flag. */
    int last_output_da = -1;
    int64_t due_ms = now_ms();
    for (;;) {
        int64_t wait_ms = due_ms - now_ms();
        if (wait_ms > 0) {
            struct can_frame frame;
            if (poll(&bus, 1, (int)wait_ms) > 0 && read(bus.fd, &frame, sizeof frame) == sizeof frame)
                receive(&battery, &frame);
            continue;
        }
        due_ms = now_ms() + PERIOD_MS;

        /* A real charger gives these two values to its power stage, which keeps to both of them. */
        int output_da = allowed_da(&battery);
        send_value(bus.fd, SETPOINT, battery.limit_dv);
        send_value(bus.fd, STATUS, output_da);
        if (output_da != last_output_da) {
            printf("output %g A\n", output_da / 10.0);
            last_output_da = output_da;
        }
    }
}
