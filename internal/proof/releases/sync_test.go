package releases

import (
	"testing"

	"github.com/pipepost/pipepost/internal/proctest"
)

// A lock is an object named m, with the commands that take it whole and give it back.
type lock struct{ open, take, give string }

func (l lock) String() string { return l.open }

var locks = []lock{
	{"sync.OpenMutex m", "m.Lock", "m.Unlock"},
	{"sync.OpenRWMutex m", "m.Lock", "m.Unlock"},
	{"sync.OpenSemaphore m 3", "m.Acquire 3", "m.Release 3"},
}

func TestLockersShareOneLine(t *testing.T) {
	eachBothWays(t, locks, func(s *scene, l lock) {
		a, b := s.pair(l.open)
		doomedA, doomedB := s.pair(l.open)
		holder := a.do(l.take)
		line := lineUp(l.take, doomedA, b, b, a, b, doomedB, a, a, b, a)
		b.want("sync.Remove m", "ErrBusy")
		doomedA.kill()
		doomedB.kill()
		line[1].cancel()
		line[7].cancel()
		for _, i := range []int{2, 3, 4, 6, 8, 9} {
			line[i].blocked()
			holder.do(l.give)
			line[i].want("ok")
			holder = line[i].p
		}
		holder.do(l.give)
		b.do("sync.Remove m")
		a.want(l.take, "ErrGone")
	})
}

func TestLockIsFreedWhenItsHolderEnds(t *testing.T) {
	for _, how := range endings {
		t.Run(string(how), func(t *testing.T) {
			eachBothWays(t, locks, func(s *scene, l lock) {
				a, b := s.pair(l.open)
				a.do(l.take)
				taking := b.block(l.take)
				how.end(a, "m")
				taking.want("ok")

				// Now the other release ends, and nobody is waiting at the time.
				how.end(b, "m")
				s.start(s.a, l.open, l.take)
			})
		})
	}
}

func TestAbandonedLock(t *testing.T) {
	eachBothWays(t, []string{"sync.OpenMutex m", "sync.OpenRWMutex m"}, func(s *scene, open string) {
		a, b := s.pair(open)
		doomed := s.start(s.a, open, "m.Lock")
		b.want("m.TryLock", "false")
		doomed.kill()
		b.do("m.Lock")
		b.want("m.Abandoned", "true")
		a.want("m.Abandoned", "true")
		b.do("m.Unlock")
		a.want("m.TryLock", "true")
		a.want("m.Abandoned", "false")
	})
}

func TestReadersAndWriters(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.pair("sync.OpenRWMutex m", "m.RLock")
		doomed := s.start(s.a, "sync.OpenRWMutex m", "m.RLock")
		writing := b.block("m.Lock")
		proctest.OutlastOvertaking()
		a.want("m.TryRLock", "false")
		readers := lineUp("m.RLock", a, b, a)
		a.do("m.RUnlock")
		b.do("m.RUnlock")
		writing.blocked()
		doomed.kill()
		writing.want("ok")
		b.want("m.Abandoned", "false")
		readers[0].blocked()
		b.do("m.Unlock")
		for _, reading := range readers {
			reading.want("ok")
		}
	})
}

func TestSemaphoreCounts(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.pair("sync.OpenSemaphore m 3 Ceiling=3")
		b.want("m.Post", "ErrInvalid")
		a.do("m.Wait", "m.Acquire 1")
		b.want("m.Value", "1")
		line := []job{b.block("m.Acquire 2")}
		proctest.OutlastOvertaking()
		line = append(line, a.block("m.Wait")) // behind the larger request, though a permit is free
		a.do("m.Post")
		line[0].want("ok")
		line[1].blocked()
		b.do("m.Release 1")
		line[1].want("ok")
		// A death gives back what was acquired, but not what Wait took.
		acquiring := b.block("m.Acquire 1")
		a.kill()
		acquiring.want("ok")
		b.want("m.Value", "0")
	})
}

// awaitSignal blocks a job on a condition whose mutex is m.
func awaitSignal(p *process, wait string) job {
	p.t.Helper()
	return p.do("m.Lock").block(wait)
}

// woken requires that the job's wait ended, and unlocks m for it.
func woken(j job) {
	j.p.t.Helper()
	j.want("ok")
	j.p.do("m.Unlock")
}

func TestCondSignalsInOrder(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.pair("sync.OpenMutex m", "sync.OpenCond c")
		doomed := s.start(s.b, "sync.OpenMutex m", "sync.OpenCond c")
		awaitSignal(doomed, "c.Wait m -9")
		last := awaitSignal(a, "c.Wait m 5")
		second, third, fourth := awaitSignal(b, "c.Wait m"), awaitSignal(a, "c.Wait m"), awaitSignal(b, "c.Wait m")
		first := awaitSignal(a, "c.Wait m -1")
		doomed.kill()
		for n, waiting := range []job{first, second, third, fourth, last} {
			waiting.blocked()
			[]*process{b, a}[n%2].do("c.Signal")
			woken(waiting)
		}
	})
}

func TestBroadcastWakesEveryWaiter(t *testing.T) {
	eachBothWays(t, []string{"sync", "pipelock"}, func(s *scene, pkg string) {
		open := []string{pkg + ".OpenMutex m", pkg + ".OpenCond c"}
		a, b := s.pair(open...)
		// Each has a mutex of its own, so neither has to wait for the other to unlock.
		b.do(pkg+".OpenMutex other", "other.Lock")
		waiters := []job{awaitSignal(a, "c.Wait m"), b.block("c.Wait other")}
		s.start(s.a, open...).do("c.Broadcast")
		for _, waiting := range waiters {
			waiting.want("ok")
		}
	})
}

func TestMonitorDisciplines(t *testing.T) {
	type discipline struct{ option, signaller, signallerSees, waiterSees string }
	eachBothWays(t, []discipline{
		{"", "Set=x Signal=c Get Set=y:50000", "x", "y:50000"},
		{"Hoare", "Set=x Signal=c Get", "woken", "x"},
		{"Hansen", "Set=x Get Signal=c", "x", "x"},
	}, func(s *scene, d discipline) {
		s.form = "struct"
		for waiter, signaller := range directions(s.pair("sync.OpenMonitor m initial " + d.option)) {
			other := waiter.block("m.Do Wait=other")
			waiting := waiter.block("m.Do Wait=c Get Set=woken")
			signaller.want("m.Do "+d.signaller, d.signallerSees)
			waiting.want(d.waiterSees)
			signaller.want("m.Do Get", "woken")
			other.blocked()
			signaller.do("m.Do Broadcast=other")
			other.want("ok")
		}
	})
}

func TestMonitorRollsBackADeadProcedure(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.pair("sync.OpenMonitor m initial")
		a.do("m.Do Set=committed:50000")
		waiting := b.block("m.Do Wait=c Get")
		a.block("m.Do Set=lost Signal=c Stay")
		entering := b.block("m.Do Get")
		a.kill()
		entering.want("committed:50000")
		waiting.blocked()
		s.start(s.a, "sync.OpenMonitor m ignored", "m.Do Set=next Signal=c")
		waiting.want("next")
	})
}

func TestBarrier(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.pair("sync.OpenBarrier m 3")
		round := func(first, second, last *process) {
			s.t.Helper()
			line := lineUp("m.Wait", first, second)
			last.want("m.Wait", "2")
			line[0].want("0")
			line[1].want("1")
		}
		doomed := s.start(s.a, "sync.OpenBarrier m 3")
		round(a, b, doomed)
		round(doomed, a, b)
		waiting := b.block("m.Wait")
		doomed.kill()
		waiting.want("ErrBroken")
		a.want("m.Wait", "ErrBroken")

		b.do("m.Reset")
		round(b, a, s.start(s.b, "sync.OpenBarrier m 3"))
		line := lineUp("m.Wait", a, b)
		line[0].cancel()
		line[1].want("ErrBroken")
	})
}

func TestEvent(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.pair("sync.OpenEvent e")
		doomed := s.start(s.b, "sync.OpenEvent e")
		line := lineUp("e.Wait", doomed, a, b, b, a)
		doomed.kill()
		a.do("e.Set", "e.Clear")
		for _, waiting := range line[1:] {
			waiting.want("ok")
		}
		b.want("e.IsSet", "false")
		b.do("e.Set")
		b.kill()
		a.want("e.IsSet", "true")
	})
}

func TestPipelock(t *testing.T) {
	bothWays(t, func(s *scene) {
		open := []string{"pipelock.OpenMutex m", "pipelock.OpenCond c", "pipelock.OpenSemaphore s 1"}
		a, b := s.pair(open...)
		doomed := s.start(s.b, open...)
		a.do("m.Lock", "s.Wait")
		doomed.block("m.Lock")
		doomed.block("s.Wait")
		locking, waiting := b.block("m.Lock"), b.block("s.Wait")
		doomed.kill()
		a.do("m.Unlock", "s.Post")
		waiting.want("ok")
		woken(locking)

		first, second := awaitSignal(a, "c.Wait m"), awaitSignal(b, "c.Wait m")
		b.do("c.Signal")
		woken(first)
		second.blocked()
		a.do("c.Signal")
		woken(second)

		// A dead holder's token is lost, until the last party has closed the mutex.
		a.do("m.Lock")
		a.kill()
		b.want("agent.Within 20ms m.Lock", "DeadlineExceeded")
		b.do("m.Close")
		s.start(s.a, "pipelock.OpenMutex m", "m.Lock")
	})
}
