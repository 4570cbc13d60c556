/* This program says 001# when it is ready, answers each frame 100#N with 101#N+1, and exits at an empty frame. */
#include <linux/can.h>
#include <linux/can/raw.h>
#include <net/if.h>
#include <sys/socket.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    struct sockaddr_can address = {.can_family = AF_CAN, .can_ifindex = if_nametoindex(argv[argc - 1])};
    struct can_filter filter = {.can_id = 0x100, .can_mask = CAN_SFF_MASK};
    struct can_frame frame = {.can_id = 0x001};
    int bus = socket(AF_CAN, SOCK_RAW, CAN_RAW);

    if (!address.can_ifindex || setsockopt(bus, SOL_CAN_RAW, CAN_RAW_FILTER, &filter, sizeof filter) ||
        bind(bus, (struct sockaddr *)&address, sizeof address))
        return 1;
    while (write(bus, &frame, sizeof frame) == sizeof frame && read(bus, &frame, sizeof frame) == sizeof frame) {
        if (frame.can_dlc == 0)
            return 0;
        frame.can_id = 0x101;
        frame.data[0]++;
    }
    return 2;
}
