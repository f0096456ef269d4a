// Readers-writers has three readers and two writers share a read-write mutex.
// Each keeps coming back until all have had twenty turns, so if the lock let
// anybody starve, the program would never end.
package main

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/sync"
)

const readers, writers, turns = 3, 2, 20

var ctx = context.Background()

// A room records who is inside the lock.
type room struct {
	reading, writing atomic.Int32
	satisfied        atomic.Int32 // how many have had their turns
}

func main() { demo.Main(parent, demo.Roles{"reader": reader, "writer": writer}) }

func parent() {
	for id := range readers {
		demo.Start("reader", id, nil)
	}
	for id := range writers {
		demo.Start("writer", id, nil)
	}
	demo.Wait()
	fmt.Println("each writer was alone, and nobody starved")
}

func open() (*sync.RWMutex, *room) {
	return demo.Must(sync.OpenRWMutex("lock")), demo.Shared[room]("room")
}

// meet waits for all the other processes.
func meet() {
	everyone := demo.Must(sync.OpenBarrier("everyone", readers+writers))
	defer everyone.Close()
	demo.Must(everyone.Wait(ctx))
}

func reader(id int) {
	lock, r := open()
	demo.Check(lock.RLock(ctx))
	meet() // which only readers that overlap can do
	if id == 0 {
		fmt.Printf("%d readers held the lock at once\n", readers)
	}
	demo.Check(lock.RUnlock())

	fmt.Printf("reader %d had %d turns\n", id, r.repeat(func() {
		demo.Check(lock.RLock(ctx))
		r.reading.Add(1)
		time.Sleep(time.Millisecond)
		demo.Require(r.writing.Load() == 0, "a writer is inside")
		r.reading.Add(-1)
		demo.Check(lock.RUnlock())
	}))
}

func writer(id int) {
	lock, r := open()
	meet()
	fmt.Printf("writer %d had %d turns\n", id, r.repeat(func() {
		demo.Check(lock.Lock(ctx))
		r.writing.Add(1)
		time.Sleep(time.Millisecond)
		demo.Require(r.writing.Load() == 1 && r.reading.Load() == 0, "somebody else is inside")
		r.writing.Add(-1)
		demo.Check(lock.Unlock())
	}))
}

// repeat takes turns until everybody has had enough, and counts them.
func (r *room) repeat(turn func()) (taken int) {
	for r.satisfied.Load() < readers+writers {
		turn()
		if taken++; taken == turns {
			r.satisfied.Add(1)
		}
	}
	return taken
}
