//go:build linux

package main

import (
	"errors"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/examples/internal/demo"
)

func setRealTime(thread int, priority uint32) error {
	return unix.SchedSetAttr(thread, &unix.SchedAttr{Policy: unix.SCHED_RR, Priority: priority}, 0)
}

// tryRealTime asks for the highest priority of the three, on a thread that then ends.
func tryRealTime() error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		result <- setRealTime(0, 3)
	}()
	return <-result
}

// confine gives every thread of this process a real-time priority, on the last CPU that it may
// use. Later threads inherit both.
func confine(priority uint32) {
	var allowed, one unix.CPUSet
	demo.Check(unix.SchedGetaffinity(0, &allowed))
	for cpu, left := 0, allowed.Count(); left > 0; cpu++ {
		if allowed.IsSet(cpu) {
			one.Zero()
			one.Set(cpu)
			left--
		}
	}
	runtime.GOMAXPROCS(1)
	for done, more := map[string]bool{}, true; more; {
		more = false
		for _, entry := range demo.Must(os.ReadDir("/proc/self/task")) {
			if thread := demo.Must(strconv.Atoi(entry.Name())); !done[entry.Name()] {
				done[entry.Name()], more = true, true
				demo.Check(errors.Join(unix.SchedSetaffinity(thread, &one), setRealTime(thread, priority)))
			}
		}
	}
}
