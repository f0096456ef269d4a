// Busy-waiting has two processes add to a shared counter: with no lock, with
// four locks that spin, and with a sync.Mutex. Each addition takes a
// millisecond, which the waiter either burns or sleeps through.
package main

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/sync"
)

const additions = 50 // by each process

var ways = [...]struct {
	name string
	open func() lock
}{
	{"no lock", func() lock { return noLock{} }},
	{"strict alternation", func() lock { return demo.Shared[alternation]("alternation") }},
	{"Peterson", func() lock { return demo.Shared[peterson]("peterson") }},
	{"bakery", func() lock { return demo.Shared[bakery]("bakery") }},
	{"test-and-set", func() lock { return demo.Shared[testAndSet]("test-and-set") }},
	{"sync.Mutex", func() lock { return mutex{demo.Must(sync.OpenMutex("mutex"))} }},
}

type result struct {
	counter   int
	cpu, wall [2]time.Duration
}

func results() *[len(ways)]result { return demo.Shared[[len(ways)]result]("results") }

func main() { demo.Main(parent, demo.Roles{"adder": adder}) }

func parent() {
	demo.Start("adder", 0, nil)
	demo.Start("adder", 1, nil)
	demo.Wait()

	fmt.Printf("%-18s %7s %5s %8s %8s\n", "lock", "counter", "lost", "wall ms", "CPU ms")
	for i, r := range results() {
		lost := 2*additions - r.counter
		fmt.Printf("%-18s %7d %5d %8d %8d\n", ways[i].name, r.counter, lost,
			max(r.wall[0], r.wall[1]).Milliseconds(), (r.cpu[0] + r.cpu[1]).Milliseconds())
		demo.Require(lost == 0 || i == 0, "%s let both processes in", ways[i].name)
	}
}

func adder(me int) {
	both := demo.Must(sync.OpenBarrier("both", 2))
	defer both.Close()
	all := results()
	for i, way := range ways {
		l, r := way.open(), &all[i]
		demo.Must(both.Wait(context.Background()))
		began, used := time.Now(), cpuTime()
		for range additions {
			l.enter(int32(me))
			seen := r.counter
			time.Sleep(time.Millisecond)
			r.counter = seen + 1
			l.leave(int32(me))
		}
		r.wall[me], r.cpu[me] = time.Since(began), cpuTime()-used
	}
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	demo.Check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
