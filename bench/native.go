//go:build native

package main

/*
#cgo CXXFLAGS: -std=c++17 -O2 -DNDEBUG -Wall
#cgo LDFLAGS: -lzmq -lrt -lpthread
#include <stdlib.h>
#include "native.h"
*/
import "C"

import (
	"errors"
	"os"
	"path/filepath"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

var native = nativePeers{
	zeroMQ: overNative(func(_ job, p C.party, e **C.endpoint) *C.char { return C.open_zeromq(p, e) }),
	boost: overNative(func(j job, p C.party, e **C.endpoint) *C.char {
		in, out := C.CString(j.Key+inboxes[j.Party]), C.CString(j.Key+inboxes[1-j.Party])
		defer C.free(unsafe.Pointer(in))
		defer C.free(unsafe.Pointer(out))
		return C.open_boost(p, in, out, e)
	}),
	mutex:           openPthreadMutex,
	nameBoostQueues: nameBoostQueues,
	makeMutex:       makePthreadMutex,
	versions:        C.GoString(C.versions()) + ", pthreads; their loops are C++, so they pay nothing for cgo",
}

func nativeError(text *C.char) error {
	if text == nil {
		return nil
	}
	defer C.free(unsafe.Pointer(text))
	return errors.New(C.GoString(text))
}

// nativeRole runs a whole phase in one call.
func nativeRole(run func(*C.phase, *histogram) *C.char) role {
	return func(o order, m *meter) error {
		ph := C.phase{until: C.int64_t(o.Until)}
		err := nativeError(run(&ph, &m.trips))
		m.ops, m.timed = uint64(ph.ops), time.Duration(ph.timed)
		return err
	}
}

func overNative(open func(job, C.party, **C.endpoint) *C.char) func(job) (role, error) {
	return func(j job) (role, error) {
		p := C.party{capacity: C.int(j.Capacity), subscribers: C.int(j.Subscribers), size: C.size_t(j.Size), stride: C.uint64_t(j.stride())}
		if j.passive() {
			p.passive = 1
		}
		if j.Kind == roundTrip {
			p.round_trip = 1
		}
		var e *C.endpoint
		err := nativeError(open(j, p, &e))
		table := (*C.char)(unsafe.Pointer(&j.pattern().table[0]))
		return nativeRole(func(ph *C.phase, h *histogram) *C.char {
			return C.play(e, table, ph, (*C.uint32_t)(&h[0]))
		}), err
	}
}

// nameBoostQueues picks the names of the queues, which Boost keeps in /dev/shm.
func nameBoostQueues(s *session) error {
	s.job.Key = privateName() + "-"
	for _, name := range inboxes {
		s.undo = append(s.undo, func() { os.Remove("/dev/shm/" + s.job.Key + name) })
	}
	return nil
}

const mutexFile = "mutex"

func makePthreadMutex(s *session) error {
	page, err := mapFile(filepath.Join(s.dir, mutexFile), os.Getpagesize())
	if err != nil {
		return err
	}
	return errors.Join(nativeError(C.init_mutex(unsafe.Pointer(&page[0]))), unix.Munmap(page))
}

func openPthreadMutex(j job) (role, error) {
	counter, err := openCounter(j)
	if err != nil {
		return nil, err
	}
	page, err := mapFile(mutexFile, os.Getpagesize())
	return nativeRole(func(ph *C.phase, _ *histogram) *C.char {
		return C.lock_and_unlock(unsafe.Pointer(&page[0]), (*C.uint64_t)(counter), C.uint64_t(j.stride()), ph)
	}), err
}
