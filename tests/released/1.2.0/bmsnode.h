/* bmsnode.h runs firmware that is compiled for the host in lock-step with a simulated battery.
 *
 *   bmsnode export c-header > bmsnode.h
 *   cc -o firmware control.c board_bmsnode.c
 *   bmsnode test charger --virtual-time --config charger.yaml -- ./firmware
 *
 * The header is C99 and C++. Exactly one source file defines BMSNODE_IMPLEMENTATION before it includes the header.
 * Call the functions from one thread only.
 *
 * The firmware's own code takes no time. Time passes in bmsnode_delay_ms(), and in a loop that polls: after 1000 calls
 * of bmsnode_millis() or bmsnode_receive() with no delay between them, every 100 further calls take 1 ms.
 */
#ifndef BMSNODE_H
#define BMSNODE_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A frame with a length of 12, 16, 20, 24, 32, 48 or 64 is a CAN FD frame. */
typedef struct {
    uint32_t id;
    bool extended; /* The ID has 29 bits. */
    uint8_t length;
    uint8_t data[64];
} bmsnode_frame;

/* Return the battery's clock in milliseconds. The count wraps to 0 after 2^32 - 1, as on a microcontroller. */
uint32_t bmsnode_millis(void);

/* Let the battery's time pass. The frames that arrive meanwhile are queued. */
void bmsnode_delay_ms(uint32_t ms);

/* Take the oldest frame from the queue and return true, or return false if there is no frame. This never waits. */
bool bmsnode_receive(bmsnode_frame *frame);

/* Put a frame on the bus. An illegal frame fails the test. */
void bmsnode_send(const bmsnode_frame *frame);

/* Set an input of the battery, as the power stage would. With "current_a", a positive value charges the battery. */
void bmsnode_set(const char *input, double value);

/* Report a value that the firmware has understood, such as "soc_percent". */
void bmsnode_output(const char *name, double value);

#ifdef __cplusplus
}
#endif

#endif /* BMSNODE_H */

#if defined(BMSNODE_IMPLEMENTATION) && !defined(BMSNODE_IMPLEMENTED)
#define BMSNODE_IMPLEMENTED

/* Theory of operation
 *
 * The program inherits a socket, the link, on which it exchanges records of a fixed size with the battery. The two
 * sides take turns. The program sends what it has done and a WAIT. The battery answers with its frames and a TIME,
 * which also holds a deadline. The battery does nothing before that deadline, so most delays need no exchange.
 * When the test is over, bmsnode kills the program.
 */

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    BMSNODE_LINK_VERSION = 1,

    /* These are the kinds of record. */
    BMSNODE_KIND_MORE = 1,
    BMSNODE_KIND_FRAME = 2,
    BMSNODE_KIND_HELLO = 3,
    BMSNODE_KIND_WAIT = 4,
    BMSNODE_KIND_SET = 5,
    BMSNODE_KIND_OUTPUT = 6,
    BMSNODE_KIND_ILLEGAL_FRAME = 8,
    BMSNODE_KIND_WELCOME = 10,
    BMSNODE_KIND_TIME = 12,

    /* These are the flags of a frame. */
    BMSNODE_FLAG_EXTENDED_ID = 0x01,
    BMSNODE_FLAG_REMOTE = 0x02,
    BMSNODE_FLAG_FD = 0x04,
    BMSNODE_FLAG_ERROR_FRAME = 0x10,

    BMSNODE_DATA_BYTES = 64,
    BMSNODE_BATCH_RECORDS = 64,
    BMSNODE_FREE_POLLS = 1000,
    BMSNODE_POLLS_PER_MS = 100,
    BMSNODE_REPEAT_US = 100000 /* An unchanged value of the power stage is passed on once in this time. */
};

typedef struct {
    uint8_t kind;
    uint8_t bus;
    uint8_t flags;
    uint8_t length;
    uint32_t number;
    int64_t time_us;
    int64_t until_us;
    double value;
    uint8_t data[BMSNODE_DATA_BYTES];
} bmsnode_record;

/* This is the last value that the battery was given for one quantity of the power stage. */
typedef struct {
    const char *input;
    double value;
    int64_t time_us;
} bmsnode_setting;

static struct {
    bool is_connected;
    int link;
    uint32_t first_millis;
    int64_t now_us;
    int64_t deadline_us; /* The clock may move to any earlier time with no exchange. */
    int polls;           /* This counts the calls that have polled since the last delay. */

    bmsnode_record outbox[BMSNODE_BATCH_RECORDS];
    size_t outbox_count;

    bmsnode_frame *queue; /* The frames from queue_start up to queue_end have not been read. */
    size_t queue_start;
    size_t queue_end;
    size_t queue_capacity;

    bmsnode_setting load; /* The inputs current_a and power_w replace each other. */
    bmsnode_setting voltage;
} bmsnode_state;

/* The firmware's exit handlers are not run, because they might call this header again. */
static void bmsnode_quit(const char *message) {
    fflush(stdout);
    fputs(message, stderr);
    _exit(2);
}

/* Return how many bytes a read or a write on the link has moved. */
static size_t bmsnode_bytes_moved(ssize_t result) {
    if (result > 0)
        return (size_t)result;
    if (result == 0 || errno != EINTR)
        bmsnode_quit("bmsnode.h: the link to the battery is closed\n");
    return 0;
}

static void bmsnode_flush(void) {
    const char *bytes = (const char *)bmsnode_state.outbox;
    size_t size = bmsnode_state.outbox_count * sizeof(bmsnode_record);
    size_t written = 0;
    while (written < size)
        written += bmsnode_bytes_moved(write(bmsnode_state.link, bytes + written, size - written));
    bmsnode_state.outbox_count = 0;
}

/* Add a record with the present time to the outbox, and return the record for the caller to fill in. */
static bmsnode_record *bmsnode_post(uint8_t kind, const void *data, size_t length) {
    const uint8_t *bytes = (const uint8_t *)data;
    bmsnode_record *record;
    for (; length > BMSNODE_DATA_BYTES; length -= BMSNODE_DATA_BYTES) {
        bmsnode_post(BMSNODE_KIND_MORE, bytes, BMSNODE_DATA_BYTES);
        bytes += BMSNODE_DATA_BYTES;
    }
    if (bmsnode_state.outbox_count == BMSNODE_BATCH_RECORDS)
        bmsnode_flush();
    record = &bmsnode_state.outbox[bmsnode_state.outbox_count++];
    memset(record, 0, sizeof *record);
    record->kind = kind;
    record->time_us = bmsnode_state.now_us;
    record->length = (uint8_t)length;
    memcpy(record->data, bytes, length);
    return record;
}

static void bmsnode_make_room_in_queue(void) {
    size_t unread = bmsnode_state.queue_end - bmsnode_state.queue_start;
    size_t capacity = 2 * unread + BMSNODE_BATCH_RECORDS;
    bmsnode_frame *queue = (bmsnode_frame *)malloc(capacity * sizeof *queue);
    if (!queue) {
        bmsnode_quit("bmsnode.h: there is no memory for the received frames\n");
        return;
    }
    if (unread)
        memcpy(queue, bmsnode_state.queue + bmsnode_state.queue_start, unread * sizeof *queue);
    free(bmsnode_state.queue);
    bmsnode_state.queue = queue;
    bmsnode_state.queue_start = 0;
    bmsnode_state.queue_end = unread;
    bmsnode_state.queue_capacity = capacity;
}

static void bmsnode_queue_frame(const bmsnode_record *record) {
    bmsnode_frame *frame;
    /* A bmsnode_frame can describe only a data frame on the first bus. */
    if (record->bus != 0 || (record->flags & (BMSNODE_FLAG_REMOTE | BMSNODE_FLAG_ERROR_FRAME)))
        return;
    if (bmsnode_state.queue_end == bmsnode_state.queue_capacity)
        bmsnode_make_room_in_queue();
    frame = &bmsnode_state.queue[bmsnode_state.queue_end++];
    frame->id = record->number;
    frame->extended = (record->flags & BMSNODE_FLAG_EXTENDED_ID) != 0;
    frame->length = record->length;
    memcpy(frame->data, record->data, BMSNODE_DATA_BYTES);
}

/* Send the outbox, and read the battery's answer. The last record of an answer is a TIME. */
static void bmsnode_exchange(void) {
    static bmsnode_record inbox[BMSNODE_BATCH_RECORDS];
    bmsnode_flush();
    for (;;) {
        size_t size = 0;
        size_t index;
        while (size == 0 || size % sizeof *inbox != 0)
            size += bmsnode_bytes_moved(read(bmsnode_state.link, (char *)inbox + size, sizeof inbox - size));
        for (index = 0; index < size / sizeof *inbox; index++) {
            const bmsnode_record *record = &inbox[index];
            if (record->kind == BMSNODE_KIND_FRAME) {
                bmsnode_queue_frame(record);
            } else if (record->kind == BMSNODE_KIND_WELCOME) {
                bmsnode_state.first_millis = record->number;
            } else if (record->kind == BMSNODE_KIND_TIME) {
                bmsnode_state.now_us = record->time_us;
                bmsnode_state.deadline_us = record->until_us;
                return;
            }
        }
    }
}

/* The first call of any function connects to the battery, which is then powered on. */
static void bmsnode_connect(void) {
    const char *descriptor;
    if (bmsnode_state.is_connected)
        return;
    descriptor = getenv("BMSNODE_LINK");
    if (!descriptor) {
        /* bmsnode recognises a program that uses this header by the first line of this message. */
        bmsnode_quit("This program is built with bmsnode.h, and runs only in lock-step with a battery.\n"
                     "Start it with: bmsnode test SUITE --virtual-time -- PROGRAM\n");
        return;
    }
    bmsnode_state.link = atoi(descriptor);
    bmsnode_state.is_connected = true;
    bmsnode_post(BMSNODE_KIND_HELLO, "", 0)->number = BMSNODE_LINK_VERSION;
    bmsnode_exchange();
}

static void bmsnode_pass_time(uint32_t ms) {
    int64_t until_us = bmsnode_state.now_us + (int64_t)ms * 1000;
    if (until_us < bmsnode_state.deadline_us) {
        bmsnode_state.now_us = until_us;
        return;
    }
    bmsnode_post(BMSNODE_KIND_WAIT, "", 0)->until_us = until_us;
    bmsnode_exchange();
}

/* Let time pass in a loop that polls. The clock moves by 1 ms at a time, so the firmware sees every value. */
static void bmsnode_count_poll(void) {
    bmsnode_connect();
    bmsnode_state.polls++;
    if (bmsnode_state.polls == BMSNODE_FREE_POLLS + BMSNODE_POLLS_PER_MS) {
        bmsnode_state.polls = BMSNODE_FREE_POLLS;
        bmsnode_pass_time(1);
    }
}

/* Return whether the battery was just given this value. Firmware often sets its power stage in every pass of a loop. */
static bool bmsnode_is_repeated(const char *input, double value) {
    static const char *const inputs[] = {"current_a", "power_w", "charger_voltage_v"};
    bmsnode_setting *const settings[] = {&bmsnode_state.load, &bmsnode_state.load, &bmsnode_state.voltage};
    size_t index;
    for (index = 0; index < sizeof inputs / sizeof *inputs; index++) {
        bmsnode_setting *last = settings[index];
        bool is_unchanged;
        if (strcmp(input, inputs[index]) != 0)
            continue;
        is_unchanged = last->input == inputs[index] && memcmp(&last->value, &value, sizeof value) == 0;
        if (is_unchanged && bmsnode_state.now_us - last->time_us < BMSNODE_REPEAT_US)
            return true;
        last->input = inputs[index];
        last->value = value;
        last->time_us = bmsnode_state.now_us;
    }
    return false;
}

static bool bmsnode_is_fd_length(uint8_t length) {
    return length == 12 || length == 16 || length == 20 || length == 24 || length == 32 || length == 48 || length == 64;
}

uint32_t bmsnode_millis(void) {
    bmsnode_count_poll();
    return bmsnode_state.first_millis + (uint32_t)(bmsnode_state.now_us / 1000);
}

void bmsnode_delay_ms(uint32_t ms) {
    if (ms == 0) {
        bmsnode_count_poll();
        return;
    }
    bmsnode_connect();
    bmsnode_state.polls = 0;
    bmsnode_pass_time(ms);
}

bool bmsnode_receive(bmsnode_frame *frame) {
    if (bmsnode_state.queue_start == bmsnode_state.queue_end)
        bmsnode_count_poll();
    if (bmsnode_state.queue_start == bmsnode_state.queue_end)
        return false;
    *frame = bmsnode_state.queue[bmsnode_state.queue_start++];
    return true;
}

void bmsnode_send(const bmsnode_frame *frame) {
    bmsnode_record *record;
    bmsnode_connect();
    bmsnode_state.deadline_us = 0; /* The battery may react at once. */
    if (frame->length > BMSNODE_DATA_BYTES) {
        char text[BMSNODE_DATA_BYTES];
        snprintf(text, sizeof text, "%03lX: no CAN frame has %d bytes", (unsigned long)frame->id, frame->length);
        bmsnode_post(BMSNODE_KIND_ILLEGAL_FRAME, text, strlen(text));
        return;
    }
    record = bmsnode_post(BMSNODE_KIND_FRAME, frame->data, frame->length);
    record->number = frame->id;
    if (frame->extended)
        record->flags |= BMSNODE_FLAG_EXTENDED_ID;
    if (bmsnode_is_fd_length(frame->length))
        record->flags |= BMSNODE_FLAG_FD;
}

void bmsnode_set(const char *input, double value) {
    bmsnode_connect();
    if (bmsnode_is_repeated(input, value))
        return;
    bmsnode_state.deadline_us = 0; /* The battery may react at once. */
    bmsnode_post(BMSNODE_KIND_SET, input, strlen(input))->value = value;
}

void bmsnode_output(const char *name, double value) {
    bmsnode_connect();
    bmsnode_post(BMSNODE_KIND_OUTPUT, name, strlen(name))->value = value;
}

#endif /* BMSNODE_IMPLEMENTATION */
