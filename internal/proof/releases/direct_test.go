package releases

import "testing"

func TestDirectAddressing(t *testing.T) {
	eachBothWays(t, []string{"0", "3", "-1", "3 SharedMemory"}, func(s *scene, settings string) {
		a, b := s.start(s.a, "mailbox.Register ann "+settings), s.start(s.b)
		sending := a.block("ann.Send bob m1")
		b.want("mailbox.Register ann 1", "ErrExist")
		b.do("mailbox.Register bob " + settings)
		b.want("bob.Receive", "m1 from ann")
		sending.want("ok")

		receiving := a.block("ann.ReceiveFrom bob")
		b.do("bob.Send ann m2:100000")
		receiving.want("m2:100000")

		call := b.begin("bob.Call ann m3")
		a.want("ann.Accept", "m3 attempt 1")
		a.do("m3.Reply r")
		call.want("r")
	})
}

func TestRegisteredProcessEndsAndReturns(t *testing.T) {
	eachBothWays(t, endings, func(s *scene, how ending) {
		a, b := s.start(s.a, "mailbox.Register ann 3"), s.start(s.b, "mailbox.Register bob 3", "bob.Send ann last")
		call, watching := a.begin("ann.Call bob m"), a.block("ann.Watch bob")
		b.want("bob.Accept", "m attempt 1")
		how.end(b, "bob")
		call.want("ErrPeerDied")
		watching.want("ok")
		a.want("ann.ReceiveFrom bob", "last")
		a.want("ann.ReceiveFrom bob", "ErrGone")
		a.want("ann.Send bob m", "ErrGone")

		receiving := a.block("ann.Receive")
		b = s.start(s.b, "mailbox.Register bob 3", "bob.Send ann again")
		receiving.want("again from bob")
		a.do("ann.Send bob welcome")
		b.want("bob.Receive", "welcome from ann")
	})
}
