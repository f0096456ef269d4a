package mailbox_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

func selectText(ctx context.Context, ms ...*mailbox.Mailbox[string]) (text string, err error) {
	var cases []mailbox.Case
	for _, m := range ms {
		cases = append(cases, m.Case(func(v string) error {
			text += v // so that a second delivery would show
			return nil
		}))
	}
	err = mailbox.Select(ctx, cases...)
	return text, err
}

// A fan is mailboxes of every capacity, in two directories.
type fan []*box

func newFan(s *site, l lane) (f fan) {
	sites := []*site{s, newSite(s.t)}
	for i, name := range shortSeries("box", len(capacities)) {
		f = append(f, sites[i%2].box(kind{l, capacities[i], name}))
	}
	return f
}

func (f fan) receive(ctx context.Context) (string, error) {
	var ms []*mailbox.Mailbox[string]
	for _, b := range f {
		ms = append(ms, b.Mailbox)
	}
	return selectText(ctx, ms...)
}

// block begins a Select, and returns once it waits on every mailbox.
func (f fan) block(ctx context.Context) *task {
	k := f[0].fetch(func() (string, error) { return f.receive(ctx) })
	for _, b := range f {
		b.untilWaiters(self, 1)
	}
	return k
}

func TestSelectWakesForAnyMailboxInAnyDirectory(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		const n = 40
		f := newFan(s, l)
		var senders []agent
		for _, b := range f {
			selecting := f.block(s.ctx)
			senders = append(senders, b.sender().do("send", b.name))
			selecting.gives(b.name)
		}
		for i, sender := range senders {
			sender.Tell("stream", f[i].name+"-", n).Tell("seal")
		}
		var got []string
		for range n * len(f) {
			text, err := f.receive(s.ctx)
			require.NoError(t, err)
			got = append(got, labelOf(text))
		}
		for _, b := range f {
			assert.Equal(t, series(b.name+"-", n), withPrefix(got, b.name))
		}
		assert.Same(t, io.EOF, errorOf(f.receive(s.ctx)))
	})
}

func TestSelectTakesExactlyOneAndStarvesNone(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		const rounds = 100
		texts, numbers := s.box(kind{l, mailbox.Unbounded, "texts"}), create[int](s, "numbers", rounds, l.with()...)
		for i := range rounds {
			texts.send("x")
			require.NoError(t, numbers.Send(s.ctx, i))
		}
		var nTexts, nNumbers int
		cases := []mailbox.Case{
			texts.Case(func(string) error { nTexts++; return nil }),
			numbers.Case(func(i int) error { assert.Equal(t, nNumbers, i); nNumbers++; return nil }),
		}
		for range rounds {
			require.NoError(t, mailbox.Select(s.ctx, cases...))
		}
		assert.Equal(t, rounds, nTexts+nNumbers)
		assert.Positive(t, min(nTexts, nNumbers))
		assert.Equal(t, rounds-nTexts, texts.stats().Len)
	})
}

func TestSelectPassesOverSealedMailboxes(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		f := newFan(s, l)
		selecting := f.block(s.ctx)
		for _, b := range f[1:] {
			require.NoError(t, b.Seal())
		}
		f[0].send("open")
		selecting.gives("open")
		selecting = s.fetch(func() (string, error) { return f.receive(s.ctx) })
		f[0].untilWaiters(self, 1)
		f[0].sender().do("seal")
		assert.Same(t, io.EOF, selecting.wait())
	})
}

func TestSelectEndsWithItsContextOrAMailbox(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		f := newFan(s, l)
		ctx, cancel := context.WithCancel(s.ctx)
		selecting := f.block(ctx)
		cancel()
		selecting.fails(context.Canceled)

		selecting = f.block(s.ctx)
		require.NoError(t, mailbox.Remove(f[3].name, f[3].at()...))
		requireCause(t, selecting.wait(), mailbox.ErrGone, f[3].name)

		selecting = f[:3].block(s.ctx)
		require.NoError(t, f[2].Close())
		requireCause(t, selecting.wait(), fs.ErrClosed, f[2].name)
		f[0].expectWhole()
		f[1].expectWhole()
	})
}

func TestSelectOutlivesKilledPeers(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		f := newFan(s, l)
		f[0].block(f[0].sender(), "send never").Kill()
		f[1].send("job")
		holder := f[1].receiver()
		holder.Tell("accept").Expect("job attempt 1")
		selecting := f.block(s.ctx)
		holder.Kill()
		selecting.gives("job")
	})
}

// selectorRole selects over two inherited mailboxes, one that it opens in the
// same directory, and one that it makes in another.
var selectorRole = proctest.NewRole("selector", func(args []string) {
	ms := []*mailbox.Mailbox[string]{
		inherited(),
		proctest.Must(mailbox.Inherit[string]("far")),
		proctest.Must(mailbox.TryOpen[string]("opened")),
		proctest.Must(mailbox.Create[string]("made", 1, lane(args[1]).with(mailbox.Dir(args[0]))...)),
	}
	for proctest.Say("ready"); ; {
		proctest.Say(proctest.Must(selectText(context.Background(), ms...)))
	}
})

func TestSelectOverInheritedAndOpenedHandles(t *testing.T) {
	eachLane(t, ownedLanes, func(t *testing.T, s *site, l lane) {
		far := newSite(t)
		f := fan{s.box(kind{l, mailbox.Rendezvous, ""}), far.box(kind{l, 1, "far"}), s.box(kind{persistent, 1, "opened"})}
		child := s.start(selectorRole, link.Handles{"box": f[0].AsCoOwner(), "far": f[1].AsCoOwner()}, far.dir, string(l)).Expect("ready")
		all := append(f[:3:3], far.openBox("made"))
		for i, label := range shortSeries("m", 3*len(all)) {
			b := all[i%len(all)]
			b.untilWaiters(child.PID(), 1)
			b.send(label)
			child.Expect(label)
		}
		f[0].untilWaiters(child.PID(), 1)
		child.Kill()
		for _, b := range f {
			b.expectWhole()
		}
	})
}

func TestSelectErrors(t *testing.T) {
	s := parallelSite(t)
	b := s.box(kind{pipe, 2, "box"})
	refusal := errors.New("refused")
	refuse := func(string) error { return refusal }
	b.send("a")
	for _, cases := range [][]mailbox.Case{nil, {{}}, {b.Case(refuse), b.Case(nil)}} {
		assert.ErrorIs(t, mailbox.Select(s.ctx, cases...), fs.ErrInvalid)
	}
	assert.ErrorIs(t, mailbox.Select(s.ctx, s.openBox("box").Case(refuse)), mailbox.ErrNotOwner)
	assert.Same(t, refusal, mailbox.Select(s.ctx, b.Case(refuse)))

	require.NoError(t, open[[]int](s, "box").Send(s.ctx, []int{1}))
	_ = requireAs[*mailbox.DecodeError](t, mailbox.Select(s.ctx, b.Case(refuse)))

	twice := fan{b, b}.block(s.ctx)
	b.send("once")
	twice.gives("once")
	b.expectWhole()
}
