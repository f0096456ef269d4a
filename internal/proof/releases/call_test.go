package releases

import (
	"fmt"
	"testing"
)

func TestCallsAreAnswered(t *testing.T) {
	eachBothWays(t, lossless, func(s *scene, settings string) {
		s.form = "struct"
		for caller, server := range directions(s.owners(settings)) {
			for _, c := range []struct{ settle, want string }{
				{"m.Reply small", "small"}, {"m.Reply large:200000", "large:200000"},
				{"m.Fail refused", "RemoteError refused"}, {"m.Ack", "ErrNoReply"}, {"m.Requeue", "ErrNoReply"},
			} {
				call := caller.block("q.Call m")
				server.want("q.Accept", "m attempt 1")
				server.want("m.From", fmt.Sprint(caller.cmd.Process.Pid))
				server.want("m.Deadline", "none")
				server.do(c.settle)
				call.want(c.want)
			}
			call := caller.begin("q.Call m")
			server.want("q.Receive", "m")
			call.want("ErrNoReply")
		}
	})
}

func TestEachOfManyCallersGetsItsOwnReply(t *testing.T) {
	eachBothWays(t, lanes, func(s *scene, settings string) {
		a, b := s.owners(settings)
		calls := map[string]job{}
		for i := range 150 { // more than one page of a table holds
			label := fmt.Sprintf("m%d:%d", i, 20+i*100)
			calls[label] = []*process{a, b}[i%2].begin("q.Call " + label)
		}
		a.begin("q.Echo")
		b.begin("q.Echo")
		for label, call := range calls {
			call.want(label)
		}
	})
}

func TestServerSeesTheCallerGiveUp(t *testing.T) {
	eachBothWays(t, lanes, func(s *scene, settings string) {
		server, caller := s.owners(settings)
		call := caller.begin("agent.Within 5h q.Call m1")
		server.want("q.Accept", "m1 attempt 1")
		server.want("m1.Deadline", "5h0m0s")
		done := server.block("m1.Done")
		call.cancel()
		done.want("ok")
		server.do("m1.Reply unwanted")

		// The server is never given a call that ended before it was taken.
		caller.block("q.Call cancelled").cancel()
		caller.want("agent.Within 20ms q.Call expired", "DeadlineExceeded")
		caller.begin("q.Call m2")
		server.want("q.Accept", "m2 attempt 1")
		done = server.block("m2.Done")
		caller.kill()
		done.want("ok")
		server.do("m2.Reply unwanted")
	})
}

func TestCallerSeesTheServerEnd(t *testing.T) {
	eachBothWays(t, endings, func(s *scene, how ending) {
		server, caller := s.owners("3")
		answered, unanswered := caller.block("q.Call m1"), caller.block("q.Call m2")
		server.want("q.Accept", "m1 attempt 1")
		server.want("q.Accept", "m2 attempt 1")
		server.do("m1.Reply r:50000")
		how.end(server, "q")
		answered.want("r:50000")
		unanswered.want("ErrPeerDied")
		caller.want("q.TryReceive", "ErrEmpty")
	})
}

func TestLoansAreSettled(t *testing.T) {
	eachBothWays(t, buffered, func(s *scene, settings string) {
		a, b := s.owners(settings)
		a.do("q.SendBatch m1 m2:100000 m3")
		b.want("q.Accept", "m1 attempt 1")
		a.want("q.Accept", "m2:100000 attempt 1")
		a.do("m2:100000.Requeue")
		b.do("m1.Requeue")
		a.want("q.Accept", "m1 attempt 2")
		b.want("q.Accept", "m2:100000 attempt 2")
		b.want("q.Receive", "m3")
		b.do("m2:100000.Ack", "q.Seal")
		receiving := b.block("q.Receive") // for the loan that is still open
		a.do("m1.Ack")
		receiving.want("EOF")
		a.want("q.Stats", "len 0 sent 3 received 3 dropped 0")
	})
}

func TestLoansReturnWhenTheirHolderEnds(t *testing.T) {
	for _, how := range endings {
		t.Run(string(how), func(t *testing.T) {
			eachBothWays(t, lanes, func(s *scene, settings string) {
				a, b := s.owners(settings)
				for _, label := range []string{"m1", "m2:100000"} {
					sent := b.begin("q.Send " + label)
					a.want("q.Accept", label+" attempt 1")
					sent.want("ok")
				}
				// The space around the loans is used again, and theirs must not be.
				for i := range 10 {
					pass(b, a, fmt.Sprintf("other%d:100000", i))
					pass(a, b, fmt.Sprintf("other%d:100000", i))
				}
				accepting := b.block("q.Accept")
				how.end(a, "q")
				accepting.want("m1 attempt 2")
				b.want("q.Accept", "m2:100000 attempt 2")
			})
		})
	}
}

func TestFirstReleaseTakesReturnForRequeue(t *testing.T) {
	eachBothWays(t, bounded, func(s *scene, settings string) {
		first, current := s.firstAndCurrent(settings)
		first.do("q.SendBatch m1 m2")
		current.want("q.Accept", "m1 attempt 1")
		first.want("q.Accept", "m2 attempt 1")
		accepting := first.block("q.Accept")
		current.do("m1.Return")
		accepting.want("m1 attempt 2")

		// The mark that Return left is still in the cell, and is not for this attempt.
		first.do("m1.Requeue")
		current.want("q.Accept", "m1 attempt 3")
		current.do("m1.Return")
		current.want("q.Accept", "m1 attempt 3")
	})
}

// The first release leaves the mark of Return in a cell that it frees and uses again.
func TestMarkOfReturnDoesNotFitALaterMessage(t *testing.T) {
	bothWays(t, func(s *scene) {
		first, current := s.firstAndCurrent("3")
		first.do("q.SendBatch m1 m2")
		current.want("q.Accept", "m1 attempt 1")
		current.do("m1.Return")
		first.want("q.Receive", "m1")
		first.want("q.Accept", "m2 attempt 1")
		first.do("m2.Requeue")
		current.want("q.Accept", "m2 attempt 2")
	})
}

// firstAndCurrent returns two owners of the mailbox q, by their release.
func (s *scene) firstAndCurrent(settings string) (first, current *process) {
	s.t.Helper()
	if first, current = s.owners(settings); s.a.name != "first" {
		return current, first
	}
	return first, current
}
