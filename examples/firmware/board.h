/* The hardware layer. The control logic reaches the hardware only through these functions.
 * A product implements them with its microcontroller's drivers, and board_bmsnode.c implements them for tests.
 */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stdint.h>

struct board_can_frame {
    uint32_t id;
    bool is_extended;
    uint8_t length;
    uint8_t data[8];
};

/* Return the milliseconds since reset. The count wraps after 49.7 days. */
uint32_t board_millis(void);

/* Sleep until the next tick of the millisecond timer. */
void board_wait_for_tick(void);

/* Take a frame from the CAN controller's queue, or return false if the queue is empty. */
bool board_can_receive(struct board_can_frame *frame);

/* Give the power stage its set-points, in tenths of an amp and of a volt. The power stage keeps to both. */
void board_set_power_stage(int32_t current_da, int32_t voltage_dv);

/* Show the battery's state of charge on the display. */
void board_show_soc(uint16_t soc_percent);

#endif
