package releases

import (
	"fmt"
	"testing"
)

// In the current code the goroutines of one handle share a record, and scans of the records
// stop at a bound. The first release knows of neither.

// crowd has each process begin some of n commands, which must wait, in a fixed and uneven order.
func crowd(n int, command func(i int) string, processes ...*process) (jobs []job) {
	for i := range n {
		jobs = append(jobs, processes[i*i/7%len(processes)].block(command(i)))
	}
	return jobs
}

func TestMixedCrowdOfSendersKeepsItsOrder(t *testing.T) {
	eachBothWays(t, []string{"0", "1 Persistent"}, func(s *scene, settings string) {
		a, b := s.owners(settings)
		if settings != "0" {
			a.do("q.Send fill")
		}
		const n = 160 // the first release's records go past one page of the table
		jobs := crowd(n, func(i int) string { return fmt.Sprint("q.Send m", i) }, a, b, s.start(s.a, "mailbox.Open q"), s.start(s.b, "mailbox.Open q"))
		for i := 0; i < n; i += 5 {
			jobs[i].cancel()
		}
		if settings != "0" {
			b.want("q.Receive", "fill")
		}
		for i, sending := range jobs {
			if i%5 != 0 {
				[]*process{a, b}[i%2].want("q.Receive", fmt.Sprint("m", i))
				sending.want("ok")
			}
		}
	})
}

func TestMixedCrowdAtAMutexKeepsItsOrderPastADeath(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.pair("sync.OpenMutex m")
		victim := s.start(s.b, "sync.OpenMutex m")
		a.do("m.Lock")
		jobs := crowd(120, func(int) string { return "m.Lock" }, a, b, victim)
		victim.kill()
		holder := a
		for _, locking := range jobs {
			if locking.p != victim {
				holder.do("m.Unlock")
				locking.want("ok")
				holder = locking.p
			}
		}
	})
}

// A caller of the current code leaves a hint in its call's cell, which a caller of the
// first release finds there and does not clear.
func TestCallersOfBothReleasesTakeTurnsInOneCell(t *testing.T) {
	bothWays(t, func(s *scene) {
		server, other := s.owners("3")
		callers := []*process{other, s.start(s.a, "mailbox.Open q")}
		for i := range 8 {
			call := callers[i%2].block("q.Call m")
			server.want("q.Accept", "m attempt 1")
			call.blocked()
			server.do(fmt.Sprint("m.Reply r", i))
			call.want(fmt.Sprint("r", i))
		}
	})
}
