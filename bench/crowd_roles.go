package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/metrics"
	stdsync "sync"
	"sync/atomic"
	"time"
)

// How the two workers of a crowd play it. Goroutines of party 1 wait on an
// object, and party 0, the host, first holds them up and then lets them go.
// Party 1 gives the host its cues over a socket.

// A crowd is what one party can do with one object.
type crowd struct {
	// The host's part. Either may be nil.
	hold    func() error
	release func(n uint64) error
	// pass takes n waiters or loans through the object, and times that.
	pass func(n uint64, h host) (time.Duration, error)
	// operations never wait. Only one of the parties has them.
	operations map[string]func() error
}

// The two objects that each worker opens. An order names one.
const usedObject, newObject = "used", "new"

// The cues. The host sends each back when it has obeyed.
const holdCue, releaseCue, endCue = 'h', 'r', 'e'

// A host is party 1's end of the socket.
type host struct{ socket *os.File }

func (h host) cue(cue byte) error {
	buf := []byte{cue}
	if _, err := h.socket.Write(buf); err != nil {
		return err
	}
	_, err := io.ReadFull(h.socket, buf)
	return err
}

// crowdOf makes a contender that, until an order's time is up, repeats the
// operation that it names, or else a crowd of its Count.
func crowdOf(name string, open func(j job, object string) (crowd, error)) *contender {
	c := ours(name, func(j job) (role, error) {
		socket, err := inherit(j.Party, polled)
		used, usedErr := open(j, usedObject)
		fresh, freshErr := open(j, newObject)
		objects := map[string]crowd{usedObject: used, newObject: fresh}
		return func(o order, m *meter) error {
			switch c := objects[o.Object]; {
			case o.Operation != "":
				return repeat(c.operations[o.Operation], o, m)
			case j.passive():
				return c.followCues(socket, o.Count)
			default:
				return c.lead(host{socket}, o, m)
			}
		}, cmp.Or(err, usedErr, freshErr)
	})
	c.prepare = makeSockets
	return c
}

// repeat times an operation, if this party has it.
func repeat(operation func() error, o order, m *meter) error {
	if operation == nil {
		return nil
	}
	const stride = 16
	for start := now(); m.ops == 0 || start+m.timed < o.Until; m.timed = now() - start {
		for range stride {
			if err := operation(); err != nil {
				return err
			}
		}
		m.ops += stride
	}
	return nil
}

func (c crowd) lead(h host, o order, m *meter) error {
	for ; m.ops == 0 || now() < o.Until; m.ops += o.Count {
		took, err := c.pass(o.Count, h)
		if err != nil {
			return err
		}
		m.timed += took
	}
	return h.cue(endCue)
}

func (c crowd) followCues(socket *os.File, n uint64) error {
	for cue := []byte{0}; cue[0] != endCue; {
		_, err := io.ReadFull(socket, cue)
		switch {
		case err != nil:
		case cue[0] == holdCue && c.hold != nil:
			err = c.hold()
		case cue[0] == releaseCue:
			err = c.release(n)
		}
		if err != nil {
			return err
		}
		if _, err := socket.Write(cue); err != nil {
			return err
		}
	}
	return nil
}

// inGoroutines makes a crowd's pass from what each waiter does. The waiters are
// numbered from 1, and must between them return each of those numbers. The time
// is from their start until all are asleep, and from the host's cue until all
// are done.
func inGoroutines(wait func(number uint64) (uint64, error)) func(uint64, host) (time.Duration, error) {
	return func(n uint64, h host) (time.Duration, error) {
		if err := h.cue(holdCue); err != nil {
			return 0, err
		}
		var sum atomic.Uint64
		var done stdsync.WaitGroup
		gate := make(chan struct{})
		for i := range n {
			done.Go(func() {
				<-gate
				number, err := wait(i + 1)
				if err != nil {
					quit(err)
				}
				sum.Add(number)
			})
		}
		untilAllSleep()

		start := now()
		close(gate)
		gathering := untilAllSleep() - start

		start = now()
		if err := h.cue(releaseCue); err != nil {
			return 0, err
		}
		done.Wait()
		return gathering + now() - start, checkSum(sum.Load(), n)
	}
}

// checkSum checks that sum is that of the numbers from 1 to n.
func checkSum(sum, n uint64) error {
	if want := n * (n + 1) / 2; sum != want {
		return fmt.Errorf("%w: the numbers of a crowd of %d add up to %d, want %d", errDamaged, n, sum, want)
	}
	return nil
}

// untilAllSleep waits until no other goroutine has run for a while, and returns
// when the last one stopped. The library has no public count of its waiters.
func untilAllSleep() time.Duration {
	const calm = 500 * time.Microsecond // longer than a waiter spins, or stays in a system call
	counts := []metrics.Sample{{Name: "/sched/goroutines/running:goroutines"}, {Name: "/sched/goroutines/runnable:goroutines"}}
	for since := now(); ; {
		metrics.Read(counts)
		running, runnable := counts[0].Value.Uint64(), counts[1].Value.Uint64()
		if runnable > 0 { // a needless yield would wake an idle thread, which counts as running
			runtime.Gosched()
		}
		if running+runnable > 1 {
			since = now()
		} else if now()-since > calm {
			return since
		}
	}
}
