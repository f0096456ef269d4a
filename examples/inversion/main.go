//go:build linux

// Inversion runs three real-time processes on one CPU. The low one holds a mutex
// that the high one needs, and the middle one only computes. With a plain mutex the
// middle one keeps the low one from unlocking, and so delays the high one. With
// priority inheritance the low one runs at the high one's priority until it unlocks.
package main

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
)

const (
	lowWork    = 20 * time.Millisecond // with the mutex held
	middleWork = 200 * time.Millisecond
)

var ctx = context.Background()

// A story is what happened in one round. The events are numbered from 1.
type story struct {
	events                  atomic.Int32
	middleEnded, highLocked int32
	middleBegan             atomic.Bool
	highWaited              time.Duration
}

func main() { demo.Main(parent, demo.Roles{"low": low, "middle": middle, "high": high}) }

func parent() {
	if err := tryRealTime(); err != nil {
		fmt.Printf("real-time priorities are not allowed here (%v); run it as root, or with ulimit -r 3\n", err)
		return
	}
	play(0, "without inheritance")
	play(1, "with inheritance", sync.PriorityInheritance())
}

func play(round int, title string, opts ...sync.Option) {
	mutex := demo.Must(sync.OpenMutex("", opts...))
	for _, role := range []string{"low", "middle", "high"} {
		demo.Start(role, round, link.Handles{"mutex": mutex})
		demo.Check(signal("ready", round).Wait(ctx))
	}
	demo.Check(signal("low", round).Post())
	demo.Wait()

	s, order := storyOf(round), "after"
	if s.highLocked < s.middleEnded {
		order = "before"
	}
	fmt.Printf("%s: high waited %d ms, and got the mutex %s middle ended\n", title, s.highWaited.Milliseconds(), order)
	demo.Require((order == "before") == (len(opts) > 0), "the events came in the wrong order")
}

func storyOf(round int) *story { return demo.Shared[story](fmt.Sprint("story", round)) }

func signal(name string, round int) *sync.Semaphore {
	return demo.Must(sync.OpenSemaphore(fmt.Sprint(name, round), 0))
}

// awaitCue readies a process at a priority, and returns when its turn has come.
func awaitCue(role string, round int, priority uint32) (*sync.Mutex, *story) {
	mutex, s, cue, ready := demo.Must(sync.InheritMutex("mutex")), storyOf(round), signal(role, round), signal("ready", round)
	confine(priority)
	demo.Check(ready.Post())
	demo.Check(cue.Wait(ctx))
	return mutex, s
}

func low(round int) {
	next := signal("high", round)
	mutex, s := awaitCue("low", round, 1)
	demo.Check(mutex.Lock(ctx))
	demo.Check(next.Post())
	for !s.middleBegan.Load() { // however slow the others are to wake
		time.Sleep(time.Millisecond)
	}
	compute(lowWork)
	demo.Check(mutex.Unlock())
}

func high(round int) {
	next := signal("middle", round)
	mutex, s := awaitCue("high", round, 3)
	demo.Check(next.Post())
	start := time.Now()
	demo.Check(mutex.Lock(ctx))
	s.highWaited, s.highLocked = time.Since(start), s.events.Add(1)
	demo.Check(mutex.Unlock())
}

func middle(round int) {
	_, s := awaitCue("middle", round, 2)
	s.middleBegan.Store(true)
	compute(middleWork)
	s.middleEnded = s.events.Add(1)
}

// compute keeps the CPU busy until this process has had it for d.
func compute(d time.Duration) {
	used := func() time.Duration {
		var t unix.Timespec
		demo.Check(unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t))
		return time.Duration(t.Nano())
	}
	for until := used() + d; used() < until; {
		continue
	}
}
