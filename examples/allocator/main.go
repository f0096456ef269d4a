// Allocator is Hoare's monitor for a single resource. A process says how long
// it will need the resource, and the shortest request that waits goes next.
package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
)

var (
	ctx      = context.Background()
	requests = []int{30, 10, 50, 20, 40} // milliseconds
)

type state struct {
	Busy    bool
	Asked   int
	Granted []int
}

type section = sync.Section[state]

func main() { demo.Main(parent, demo.Roles{"user": user}) }

func parent() {
	// The resource starts busy, and stays so until every request is in line.
	monitor := demo.Must(sync.OpenMonitor("", state{Busy: true}, sync.Hoare()))
	for _, ms := range requests {
		demo.Start("user", ms, link.Handles{"allocator": monitor})
	}
	demo.Check(monitor.Do(ctx, func(s *section) error {
		for s.State.Asked < len(requests) {
			demo.Check(s.Wait("asked"))
		}
		return nil
	}))
	fmt.Println("waiting:", requests)
	demo.Check(monitor.Do(ctx, release))
	demo.Wait()

	demo.Check(monitor.Do(ctx, func(s *section) error {
		fmt.Println("granted:", s.State.Granted)
		demo.Require(slices.IsSorted(s.State.Granted), "a longer request went first")
		return nil
	}))
}

func user(ms int) {
	monitor := demo.Must(sync.InheritMonitor[state]("allocator"))
	demo.Check(monitor.Do(ctx, func(s *section) error { return acquire(s, ms) }))
	time.Sleep(time.Duration(ms) * time.Millisecond) // use the resource
	demo.Check(monitor.Do(ctx, release))
}

func acquire(s *section, ms int) error {
	s.State.Asked++
	demo.Check(s.Signal("asked"))
	if s.State.Busy { // no loop: under Hoare's discipline the signalled process runs at once
		demo.Check(s.WaitPriority("free", ms))
	}
	demo.Require(!s.State.Busy, "the resource was granted twice")
	s.State.Busy = true
	s.State.Granted = append(s.State.Granted, ms)
	return nil
}

func release(s *section) error {
	s.State.Busy = false
	return s.Signal("free")
}
