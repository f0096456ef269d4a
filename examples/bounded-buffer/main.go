// Bounded-buffer passes numbers from two producers to two consumers through a
// ring of four slots, and guards the ring in three ways.
package main

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/pipepost/pipepost/examples/internal/demo"
)

const slots, pairs, each = 4, 2, 200

var ctx = context.Background()

// A buffer's put waits while the ring is full, and its get while it is empty.
type buffer interface {
	put(item int)
	get() int
}

var ways = []struct {
	name string
	open func() buffer
}{
	{"semaphores", openSemaphores},
	{"pipelock", openPipelock},
	{"monitor", openMonitor},
}

// A ring does no locking or waiting of its own.
type ring struct {
	Items     [slots]int
	Head, Len int
}

func (r *ring) push(item int) {
	demo.Require(r.Len < slots, "the ring overflowed")
	r.Items[(r.Head+r.Len)%slots] = item
	r.Len++
}

func (r *ring) pop() int {
	demo.Require(r.Len > 0, "the ring underflowed")
	item := r.Items[r.Head]
	r.Head, r.Len = (r.Head+1)%slots, r.Len-1
	return item
}

// tally counts how often each item was consumed.
func tally() *[pairs * each]atomic.Int32 { return demo.Shared[[pairs * each]atomic.Int32]("tally") }

func main() {
	roles := demo.Roles{}
	for _, way := range ways {
		roles[way.name+" producer"] = func(id int) { produce(way.open(), id) }
		roles[way.name+" consumer"] = func(int) { consume(way.open()) }
	}
	demo.Main(parent, roles)
}

func parent() {
	consumed := tally()
	for _, way := range ways {
		for id := range pairs {
			demo.Start(way.name+" producer", id, nil)
			demo.Start(way.name+" consumer", id, nil)
		}
		demo.Wait()
		for item := range consumed {
			times := consumed[item].Swap(0)
			demo.Require(times == 1, "%s: item %d was consumed %d times", way.name, item, times)
		}
		fmt.Printf("%s: %d items through %d slots, each once\n", way.name, len(consumed), slots)
	}
}

func produce(b buffer, id int) {
	for i := range each {
		b.put(id*each + i)
	}
}

func consume(b buffer) {
	consumed := tally()
	for range each {
		consumed[b.get()].Add(1)
	}
}
