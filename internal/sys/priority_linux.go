//go:build !portable

package sys

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// Lowest is a priority that none is below.
var Lowest = Priority{Policy: unix.SCHED_IDLE}

// Urgency orders priorities: the higher runs first. A thread with a deadline has the
// highest, and is neither raised nor copied.
func (p Priority) Urgency() int {
	switch p.Policy {
	case unix.SCHED_DEADLINE:
		return math.MaxInt
	case unix.SCHED_FIFO, unix.SCHED_RR:
		return 100 + int(p.RealTime)
	case unix.SCHED_IDLE:
		return 0
	}
	return 20 - int(p.Nice)
}

// PriorityOf returns the priority of a thread, or with 0 that of the calling one.
func PriorityOf(thread int) (Priority, error) {
	attr, err := unix.SchedGetAttr(thread, 0)
	if err != nil {
		return Priority{}, os.NewSyscallError("sched_getattr", err)
	}
	return Priority{uint8(attr.Policy), int8(attr.Nice), uint8(attr.Priority), uint8(attr.Flags & unix.SCHED_FLAG_RESET_ON_FORK)}, nil
}

// SetPriority gives a thread a priority.
func SetPriority(thread int, p Priority) error {
	attr := unix.SchedAttr{Policy: uint32(p.Policy), Nice: int32(p.Nice), Priority: uint32(p.RealTime), Flags: uint64(p.Flags)}
	return os.NewSyscallError("sched_setattr", unix.SchedSetAttr(thread, &attr, 0))
}

// Thread returns the id of the calling thread.
func Thread() int { return unix.Gettid() }

// Threads lists the threads of a process, as far as it can, oldest first.
func Threads(pid int) (threads []int) {
	entries, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	for _, entry := range entries {
		if thread, err := strconv.Atoi(entry.Name()); err == nil {
			threads = append(threads, thread)
		}
	}
	slices.SortFunc(threads, func(a, b int) int { return cmp.Compare(rank(pid, a), rank(pid, b)) })
	return threads
}

// PIDSpace tells this process's PID namespace from others. It is 0 if /proc is missing, or
// shows another namespace, and so cannot be trusted for Threads.
var PIDSpace = sync.OnceValue(func() uint64 {
	var st unix.Stat_t
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) || unix.Stat("/proc/self/ns/pid", &st) != nil {
		return 0
	}
	return st.Ino
})
