package releases

import "testing"

// An ending is a way for a process to give up an object.
type ending string

var endings = []ending{"killed", "closed"}

func (e ending) end(p *process, name string) {
	p.t.Helper()
	if e == "killed" {
		p.kill()
	} else {
		p.do(name + ".Close")
	}
}

func TestMailboxEndsWithItsOwner(t *testing.T) {
	eachBothWays(t, endings, func(s *scene, how ending) {
		a, b := s.pair()
		opening := b.block("mailbox.Open q")
		a.do("mailbox.Create q 1")
		opening.want("ok")
		b.want("mailbox.Create q 1", "ErrExist")
		b.want("q.Receive", "ErrNotOwner")
		calling, sending := b.block("q.Call m1"), b.block("q.Send m2")
		how.end(a, "q")
		calling.want("ErrGone")
		sending.want("ErrGone")
		b.do("mailbox.Create q 1")
		pass(s.start(s.a, "mailbox.Open q"), b, "m3")
	})
}

func TestMessagesOutliveTheirSender(t *testing.T) {
	eachBothWays(t, buffered, func(s *scene, settings string) {
		a := s.start(s.a, "mailbox.Create q "+settings)
		s.start(s.b, "mailbox.Open q", "q.Send m1", "q.Send m2:100000").kill()
		a.want("q.ReceiveBatches 2", "m1 m2:100000")
	})
}

func TestTicketMovesOwnership(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.start(s.a, "mailbox.Create q 3"), s.start(s.b)
		sender := s.start(s.a, "mailbox.Open q")
		claim := "mailbox.Claim q " + a.begin("q.Grant Owner").result()
		receiving := a.block("q.Receive")
		b.do(claim)
		receiving.want("ErrNotOwner")
		s.start(s.a).want(claim, "ErrGone")
		a.do("q.Send m1")
		a.kill()
		sender.do("q.Send m2")
		b.want("q.ReceiveBatches 2", "m1 m2")

		// The ownership returns to the creator's release, with a message queued.
		sender.do("q.Send m3")
		heir := s.start(s.a, "mailbox.Claim q "+b.begin("q.Grant Owner").result())
		b.want("q.Receive", "ErrNotOwner")
		heir.want("q.Receive", "m3")
	})
}

func TestTicketEndsWithItsGranter(t *testing.T) {
	eachBothWays(t, endings, func(s *scene, how ending) {
		a, b := s.owners("3")
		claim := "mailbox.Claim q " + a.begin("q.Grant CoOwner").result()
		how.end(a, "q")
		s.start(s.b).want(claim, "ErrGone")
		pass(s.start(s.a, "mailbox.Open q"), b, "m")
	})
}

func TestChildInheritsRightsToMailboxes(t *testing.T) {
	eachBothWays(t, []string{"3", "3 SharedMemory"}, func(s *scene, settings string) {
		parent, child := s.family()
		parent.do("mailbox.Create _up "+settings, "mailbox.Create _down "+settings, "mailbox.Create q "+settings,
			"_down.Send early", "link.Start _up=Sender _down=Owner q=CoOwner")
		parent.want("_down.Receive", "ErrNotOwner")
		parent.do("_down.Send late:50000")
		child.do("mailbox.Inherit _up", "mailbox.Inherit _down", "mailbox.Inherit q", "_up.Send m")
		child.want("_down.ReceiveBatches 2", "early late:50000")
		child.want("_up.Receive", "ErrNotOwner")
		parent.want("_up.Receive", "m")
		pass(child, parent, "m")

		calling, orphaned := child.block("_up.Call m"), child.block("link.ParentDone")
		parent.kill()
		calling.want("ErrGone")
		orphaned.want("ok")
		pass(s.start(s.a, "mailbox.Open q"), child, "m")
	})
}

func TestParentLearnsOfItsChildsDeath(t *testing.T) {
	eachBothWays(t, []string{"after Inherit", "before Inherit"}, func(s *scene, when string) {
		parent, child := s.family()
		parent.do("mailbox.Create _q 0", "link.Pipe l", "link.Start _q=Owner l")
		if when == "after Inherit" {
			child.do("mailbox.Inherit _q", "link.Inherit l", "l.Send m:5000")
			parent.want("l.Receive", "m:5000")
		}
		sending, receiving := parent.block("_q.Send m"), parent.block("l.Receive")
		parent.do("child.Kill")
		sending.want("ErrGone")
		receiving.want("EOF")
	})
}

func TestChildInheritsEveryLock(t *testing.T) {
	bothWays(t, func(s *scene) {
		parent, child := s.family()
		parent.do("sync.OpenMutex _m Recursive", "sync.OpenRWMutex _rw", "sync.OpenSemaphore _s 0", "sync.OpenCond _c",
			"sync.OpenMonitor _mon initial", "sync.OpenBarrier _b 2", "sync.OpenEvent _e",
			"pipelock.OpenMutex _pm", "pipelock.OpenSemaphore _ps 0", "pipelock.OpenCond _pc",
			"_rw.Lock", "link.Start _m _rw _s _c _mon _b _e _pm _ps _pc")
		child.do("sync.InheritMutex _m", "sync.InheritRWMutex _rw", "sync.InheritSemaphore _s", "sync.InheritCond _c",
			"sync.InheritMonitor _mon", "sync.InheritBarrier _b", "sync.InheritEvent _e",
			"pipelock.InheritMutex _pm", "pipelock.InheritSemaphore _ps", "pipelock.InheritCond _pc",
			"_m.Lock", "_m.Lock", "_pm.Lock")
		for _, c := range []struct{ wait, wake, childGets, parentGets string }{
			{"_rw.RLock", "_rw.Unlock", "ok", "ok"},
			{"_s.Wait", "_s.Post", "ok", "ok"},
			{"_c.Wait _m", "_c.Signal", "ok", "ok"},
			{"_mon.Do Wait=c Get", "_mon.Do Get Set=changed Signal=c", "changed", "initial"},
			{"_b.Wait", "_b.Wait", "0", "1"},
			{"_e.Wait", "_e.Set", "ok", "ok"},
			{"_ps.Wait", "_ps.Post", "ok", "ok"},
			{"_pc.Wait _pm", "_pc.Signal", "ok", "ok"},
		} {
			waiting := child.block(c.wait)
			parent.want(c.wake, c.parentGets)
			waiting.want(c.childGets)
		}
		locking := parent.block("_m.Lock")
		parent.do("child.Kill")
		locking.want("ok")
		parent.want("_m.Abandoned", "true")
	})
}
