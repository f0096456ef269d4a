package releases

import (
	"testing"
	"time"

	"github.com/pipepost/pipepost/internal/proctest"
)

// A sleeper that nobody wakes still goes on when its process's 400 ms timer fires,
// so the other tests pass even if one release cannot wake the other. This test
// repeats a wait until ten rounds have been too quick for the timer to explain.
// Slow rounds do not count against it, since a busy machine causes them too.
func TestOneReleaseWakesTheOther(t *testing.T) {
	eachBothWays(t, wakeUps, func(s *scene, w wakeUp) {
		sleeper, waker := s.start(s.a, w.open), s.start(s.b, w.join)
		quick := 0
		proctest.Until(s.t, "the sleeper is woken by the other release, and not by its timer", func() bool {
			start := time.Now()
			w.round(sleeper, waker)
			if time.Since(start) < 200*time.Millisecond {
				quick++
			}
			return quick == 10
		})
	})
}

type wakeUp struct {
	name, open, join string
	round            func(sleeper, waker *process)
}

func (w wakeUp) String() string { return w.name }

// handOver is a round in which the waker holds a lock that the sleeper wants.
func handOver(hold, wait, release, finish string) func(sleeper, waker *process) {
	return func(sleeper, waker *process) {
		waker.do(hold)
		waiting := sleeper.block(wait)
		waker.do(release)
		waiting.want("ok")
		sleeper.do(finish)
	}
}

// meet is a round in which one command ends the wait of another.
func meet(wait, sleeperGets, wake, wakerGets string) func(sleeper, waker *process) {
	return func(sleeper, waker *process) {
		waiting := sleeper.block(wait)
		waker.want(wake, wakerGets)
		waiting.want(sleeperGets)
	}
}

var wakeUps = []wakeUp{
	{"receiver", "mailbox.Create q 1", "mailbox.Open q", meet("q.Receive", "m", "q.Send m", "ok")},
	{"rendezvous", "mailbox.Create q 0 Persistent", "mailbox.Open q", meet("q.Send m", "ok", "q.Receive", "m")},
	{"sender", "mailbox.Create q 1 Persistent", "mailbox.Open q", func(sleeper, waker *process) {
		meet("q.SendBatch m1 m2", "ok", "q.Receive", "m1")(sleeper, waker)
		waker.want("q.Receive", "m2")
	}},
	{"caller", "mailbox.Create q 1 Persistent", "mailbox.Open q", func(sleeper, waker *process) {
		call := sleeper.begin("q.Call m")
		waker.want("q.Accept", "m attempt 1")
		call.blocked()
		waker.do("m.Reply r")
		call.want("r")
	}},
	{"direct", "mailbox.Register ann 1", "mailbox.Register bob 1", meet("ann.Receive", "m from bob", "bob.Send ann m", "ok")},
	{"mutex", "sync.OpenMutex m", "sync.OpenMutex m", handOver("m.Lock", "m.Lock", "m.Unlock", "m.Unlock")},
	{"reader", "sync.OpenRWMutex m", "sync.OpenRWMutex m", handOver("m.Lock", "m.RLock", "m.Unlock", "m.RUnlock")},
	{"writer", "sync.OpenRWMutex m", "sync.OpenRWMutex m", handOver("m.RLock", "m.Lock", "m.RUnlock", "m.Unlock")},
	{"semaphore", "sync.OpenSemaphore m 0", "sync.OpenSemaphore m 0", meet("m.Wait", "ok", "m.Post", "ok")},
	{"monitor", "sync.OpenMonitor m x", "sync.OpenMonitor m x", meet("m.Do Wait=c", "ok", "m.Do Signal=c", "ok")},
	{"barrier", "sync.OpenBarrier m 2", "sync.OpenBarrier m 2", meet("m.Wait", "0", "m.Wait", "1")},
	{"event", "sync.OpenEvent e", "sync.OpenEvent e", handOver("e.Clear", "e.Wait", "e.Set", "e.Wait")},
}
