package releases

import (
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"

	"github.com/pipepost/pipepost/internal/proctest"
)

// These are arguments of mailbox.Create: a capacity, and options.
var (
	rendezvous = []string{"0", "0 SharedMemory"}
	bounded    = []string{"3", "3 SharedMemory", "3 Persistent"}
	unbounded  = []string{"-1", "-1 SharedMemory", "-1 Persistent"}
	overwrite  = []string{"3 Overwrite", "3 Overwrite SharedMemory", "3 Overwrite Persistent"}

	buffered = slices.Concat(bounded, unbounded)
	lossless = slices.Concat(rendezvous, buffered)
	// One mailbox for each way in which a message can be stored.
	lanes = []string{"0", "3", "3 SharedMemory", "3 Persistent"}
)

// coOwner starts an agent that can send to the owner's mailbox q and receive from it.
func (s *scene) coOwner(r release, owner *process, settings string) *process {
	s.t.Helper()
	if strings.Contains(settings, "Persistent") {
		return s.start(r, "mailbox.Open q")
	}
	return s.start(r, "mailbox.Claim q "+owner.begin("q.Grant CoOwner").result())
}

// owners returns the creator of the mailbox q, and a co-owner of the other release.
func (s *scene) owners(settings string) (a, b *process) {
	s.t.Helper()
	a = s.start(s.a, "mailbox.Create q "+settings)
	return a, s.coOwner(s.b, a, settings)
}

// directions yields a and b, and then b and a.
func directions(a, b *process) iter.Seq2[*process, *process] {
	return func(yield func(from, to *process) bool) { _ = yield(a, b) && yield(b, a) }
}

// pass sends one message through q, of whatever capacity.
func pass(from, to *process, label string) {
	from.t.Helper()
	sent := from.begin("q.Send " + label)
	to.want("q.Receive", label)
	sent.want("ok")
}

// series returns the labels of n messages of one size.
func series(n, size int) string {
	labels := make([]string, n)
	for i := range labels {
		labels[i] = fmt.Sprintf("m%d:%d", i, size)
	}
	return strings.Join(labels, " ")
}

func TestMessagesOfEachTypeAndSize(t *testing.T) {
	for _, form := range []string{"bytes", "string", "struct"} {
		t.Run(form, func(t *testing.T) {
			eachBothWays(t, slices.Concat(lossless, overwrite), func(s *scene, settings string) {
				s.form = form
				a, b := s.owners(settings)
				for from, to := range directions(a, b) {
					// The sizes lie on both sides of the largest frame and of a segment.
					for _, size := range []int{8, 300, 4088, 4089, 32_736, 32_769, 300_000} {
						pass(from, to, fmt.Sprint("m:", size))
					}
				}
				for _, p := range []*process{a, b} {
					p.want("q.Stats", "len 0 sent 14 received 14 dropped 0")
				}
			})
		})
	}
}

func TestBothLanesKeepOneOrder(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.owners("-1")
		a.do("q.Send m1", "q.Send m2:5000")
		b.do("q.Send m3", "q.Send m4:5000", "q.Send m5")
		a.do("q.Send m6")
		a.want("q.Lanes", "pipe 4 spool 2")
		b.want("q.Lanes", "pipe 4 spool 2")
		// Each finds the frames that the other read ahead, even after the other's death.
		a.want("q.Receive", "m1")
		b.want("q.ReceiveBatches 2", "m2:5000 m3")
		a.kill()
		b.want("q.ReceiveBatches 3", "m4:5000 m5 m6")
	})
}

func TestBatchesStream(t *testing.T) {
	eachBothWays(t, lossless, func(s *scene, settings string) {
		for from, to := range directions(s.owners(settings)) {
			sent := from.begin("q.SendBatch " + series(200, 500))
			to.want("q.ReceiveBatches 200", series(200, 500))
			sent.want("ok")
		}
	})
}

// The backlog overflows the pipe, and the second one reuses the space of the first.
func TestBacklog(t *testing.T) {
	eachBothWays(t, unbounded, func(s *scene, settings string) {
		for from, to := range directions(s.owners(settings)) {
			from.do("q.SendBatch " + series(1000, 2000))
			to.want("q.ReceiveBatches 1000", series(1000, 2000))
		}
	})
}

// A message of this size reaches past the first table of segments.
func TestLargestMessage(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.owners("1")
		pass(a, b, fmt.Sprint("m:", 64<<20))
		pass(b, a, "next:100000")
	})
}

func TestCapacityIsExact(t *testing.T) {
	eachBothWays(t, bounded, func(s *scene, settings string) {
		a, b := s.owners(settings)
		a.do("q.TrySend m1")
		b.do("q.TrySend m2", "q.TrySend m3")
		for _, p := range []*process{a, b} {
			p.want("q.TrySend extra", "ErrFull")
			p.want("q.Stats", "len 3 sent 3 received 0 dropped 0")
		}
		b.want("q.TryReceive", "m1")
		a.want("q.ReceiveBatches 2", "m2 m3")
		b.want("q.TryReceive", "ErrEmpty")
	})
}

func TestOverwriteDropsTheOldest(t *testing.T) {
	eachBothWays(t, overwrite, func(s *scene, settings string) {
		a, b := s.owners(settings)
		call := a.block("q.Call dropped")
		a.do("q.Send m1:40000", "q.Send m2")
		b.do("q.Send m3", "q.Send m4:40000")
		call.want("ErrNoReply")
		a.do("q.Send m5")
		b.want("q.Stats", "len 3 sent 6 received 0 dropped 3")
		a.want("q.Receive", "m3")
		b.want("q.ReceiveBatches 2", "m4:40000 m5")
	})
}

func TestCreatorsSettingsHold(t *testing.T) {
	bothWays(t, func(s *scene) {
		a, b := s.owners("9 Persistent MaxSize=1000 MaxBytes=2500")
		b.want("q.Send m:1001", "ErrTooLarge")
		a.do("q.Send m1:1000")
		b.do("q.Send m2:1000")
		a.want("q.Send m3:1000", "ErrQuota")
		b.want("q.Send m3:1000", "ErrQuota")
		b.want("mailbox.Create q 8 Persistent MaxSize=1000 MaxBytes=2500", "ErrMismatch")
		b.want("sync.OpenMutex q", "ErrMismatch")
		b.do("mailbox.Create q 9 Persistent MaxSize=1000 MaxBytes=2500")
	})
}

func TestPersistentMailboxOutlivesEveryProcess(t *testing.T) {
	bothWays(t, func(s *scene) {
		a := s.start(s.a, "mailbox.Create q -1 Persistent", "q.SendBatch m1:50000 m2 m3")
		a.want("q.Accept", "m1:50000 attempt 1")
		a.kill()
		b := s.start(s.b, "mailbox.Open q", "q.Send m4")
		b.want("q.Accept", "m1:50000 attempt 2")
		b.do("m1:50000.Ack")
		b.want("q.Receive", "m2")
		b.kill()
		a = s.start(s.a, "mailbox.Open q")
		a.want("q.ReceiveBatches 2", "m3 m4")
		waiting := a.block("q.Receive")
		s.start(s.b, "mailbox.Remove q")
		waiting.want("ErrGone")
	})
}

// lineUp blocks one job in each process, in order. A process that is given several
// times has several goroutines waiting on one handle. A "#" in the command stands
// for the job's place.
func lineUp(command string, processes ...*process) (line []job) {
	for i, p := range processes {
		p.t.Helper()
		line = append(line, p.block(strings.ReplaceAll(command, "#", fmt.Sprint(i))))
		proctest.OutlastOvertaking()
	}
	return line
}

func TestReceiversShareOneLine(t *testing.T) {
	eachBothWays(t, lossless, func(s *scene, settings string) {
		a, b := s.owners(settings)
		doomedA, doomedB := s.coOwner(s.a, a, settings), s.coOwner(s.b, a, settings)
		line := lineUp("q.Receive", doomedA, b, b, a, b, doomedB, a, a, b, a)
		doomedA.kill()
		doomedB.kill()
		line[1].cancel()
		line[7].cancel()
		for n, i := range []int{2, 3, 4, 6, 8, 9} {
			[]*process{a, b}[n%2].do(fmt.Sprint("q.Send m", i))
			line[i].want(fmt.Sprint("m", i))
		}
	})
}

func TestSendersShareOneLine(t *testing.T) {
	eachBothWays(t, []string{"0", "0 SharedMemory", "1", "1 SharedMemory", "1 Persistent"}, func(s *scene, settings string) {
		a, b := s.owners(settings)
		doomedA, doomedB := s.pair("mailbox.Open q")
		var want []string
		if settings[0] == '1' {
			a.do("q.Send filler")
			want = append(want, "filler")
		}
		line := lineUp("q.Send m#", doomedA, b, b, a, b, doomedB, a, a, b, a)
		doomedA.kill()
		doomedB.kill()
		line[1].cancel()
		line[7].cancel()
		for n, label := range append(want, "m2", "m3", "m4", "m6", "m8", "m9") {
			[]*process{a, b}[n%2].want("q.Receive", label)
		}
		for _, i := range []int{2, 3, 4, 6, 8, 9} {
			line[i].want("ok")
		}
		b.want("q.TryReceive", "ErrEmpty")
	})
}

func TestSeal(t *testing.T) {
	eachBothWays(t, bounded, func(s *scene, settings string) {
		a, b := s.owners(settings)
		a.do("q.SendBatch m1 m2 m3")
		sending := a.block("q.Send late")
		b.do("q.Seal")
		sending.want("ErrSealed")
		a.want("q.ReceiveBatches 3", "m1 m2 m3")
		a.want("q.Receive", "EOF")
		b.want("q.Receive", "EOF")
	})
}

func TestSelect(t *testing.T) {
	bothWays(t, func(s *scene) {
		a := s.start(s.a, "mailbox.Create q 0", "mailbox.Create r 3")
		b := s.start(s.b, "mailbox.Open q", "mailbox.Open r")
		for _, name := range []string{"q", "r"} {
			selecting := a.block("mailbox.Select q r")
			b.do(name + ".Send m")
			selecting.want("m")
		}
		selecting := a.block("mailbox.Select q r")
		b.do("q.Seal", "r.Seal")
		selecting.want("EOF")
	})
}
