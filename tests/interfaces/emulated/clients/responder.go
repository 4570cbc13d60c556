// This program says 001# when it is ready, answers each frame 100#N with 101#N+1, and exits at an empty frame.
// Go makes its system calls without the C library, and waits for the socket in its own poller.
package main

import (
	"os"
	"syscall"
	"unsafe"
)

const (
	afCAN        = 29
	canRaw       = 1
	solCANRaw    = 101
	canRawFilter = 1
)

type frame struct {
	id     uint32
	length uint8
	_      [3]byte
	data   [8]byte
}

func check(err error) {
	if err != nil && err != syscall.Errno(0) {
		os.Exit(1)
	}
}

func open(name string) *os.File {
	bus, err := syscall.Socket(afCAN, syscall.SOCK_RAW|syscall.SOCK_NONBLOCK, canRaw)
	check(err)

	var request struct {
		name  [16]byte
		index int32
		_     [20]byte
	}
	copy(request.name[:], name)
	_, _, err = syscall.Syscall(syscall.SYS_IOCTL, uintptr(bus), syscall.SIOCGIFINDEX, uintptr(unsafe.Pointer(&request)))
	check(err)

	check(syscall.SetsockoptString(bus, solCANRaw, canRawFilter, "\x00\x01\x00\x00\xff\x07\x00\x00"))
	address := [6]int32{afCAN, request.index}
	_, _, err = syscall.Syscall(syscall.SYS_BIND, uintptr(bus), uintptr(unsafe.Pointer(&address)), unsafe.Sizeof(address))
	check(err)
	return os.NewFile(uintptr(bus), name)
}

func main() {
	bus := open(os.Args[1])
	current := frame{id: 0x001}
	packet := (*[16]byte)(unsafe.Pointer(&current))[:]
	for {
		_, err := bus.Write(packet)
		check(err)
		_, err = bus.Read(packet)
		check(err)
		if current.length == 0 {
			return
		}
		current.id = 0x101
		current.data[0]++
	}
}
