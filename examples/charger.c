/* A 20 A charger for a Pylontech or Victron battery, on SocketCAN.
 *
 *   cc -o charger examples/charger.c
 *   bmsnode test charger --config examples/charger.yaml --iface vcan0 -- ./charger {channel}
 */
#include <linux/can.h>
#include <net/if.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { LIMITS = 0x351, STATUS = 0x310, RATED_DA = 200 /* 0.1 A */, LOST_MS = 5000, PERIOD_MS = 200 };

static int64_t now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * INT64_C(1000) + now.tv_nsec / 1000000;
}

int main(int argc, char **argv) {
    const char *name = argc > 1 ? argv[1] : "can0";
    struct sockaddr_can address = {.can_family = AF_CAN, .can_ifindex = (int)if_nametoindex(name)};
    struct pollfd bus = {.fd = socket(PF_CAN, SOCK_RAW, CAN_RAW), .events = POLLIN};
    if (bus.fd < 0 || !address.can_ifindex || bind(bus.fd, (struct sockaddr *)&address, sizeof address) < 0) {
        perror(name);
        return 1;
    }

    int limit_da = 0, output_da = -1;
    int64_t heard_ms = 0, due_ms = now_ms();
    for (;;) {
        int64_t wait_ms = due_ms - now_ms();
        if (wait_ms > 0) {
            struct can_frame frame;
            if (poll(&bus, 1, (int)wait_ms) > 0 && read(bus.fd, &frame, sizeof frame) == sizeof frame &&
                frame.can_id == LIMITS && frame.can_dlc == 8) {
                limit_da = (int16_t)(frame.data[2] | frame.data[3] << 8);
                heard_ms = now_ms();
            }
            continue;
        }
        due_ms = now_ms() + PERIOD_MS;

        int allowed_da = limit_da < RATED_DA ? limit_da : RATED_DA;
        if (allowed_da < 0 || now_ms() - heard_ms > LOST_MS)
            allowed_da = 0;
        if (allowed_da != output_da) {
            output_da = allowed_da; /* a real one sets its power stage here */
            printf("output %g A\n", output_da / 10.0);
        }
        struct can_frame status = {.can_id = STATUS, .can_dlc = 2, .data = {output_da & 0xFF, output_da >> 8}};
        if (write(bus.fd, &status, sizeof status) < 0)
            perror("write");
    }
}
