package mailbox_test

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

type lane string

const (
	pipe       lane = "pipe"
	shared     lane = "shared"
	persistent lane = "persistent"
)

var (
	ownedLanes = []lane{pipe, shared}
	allLanes   = []lane{pipe, shared, persistent}
	capacities = []int{mailbox.Rendezvous, 1, several, mailbox.Unbounded}
)

// several is more than the messages of 4,000 bytes that fill a pipe.
const several = 24

func (l lane) with(opts ...mailbox.Option) []mailbox.Option {
	switch l {
	case shared:
		return append(slices.Clip(opts), mailbox.SharedMemory())
	case persistent:
		return append(slices.Clip(opts), mailbox.Persistent())
	}
	return opts
}

// A kind is one way to make a mailbox.
type kind struct {
	lane     lane
	capacity int
	name     string
}

func (k kind) String() string {
	capacity, naming := fmt.Sprint(k.capacity), "named"
	if k.capacity == mailbox.Unbounded {
		capacity = "unbounded"
	}
	if k.name == "" {
		naming = "unnamed"
	}
	return fmt.Sprintf("%s,%s,%s", k.lane, capacity, naming)
}

func kinds(lanes []lane, capacities ...int) (all []kind) {
	for _, l := range lanes {
		for _, capacity := range capacities {
			if all = append(all, kind{l, capacity, "box"}); l != persistent {
				all = append(all, kind{l, capacity, ""})
			}
		}
	}
	return all
}

func namedKinds(lanes []lane, capacities ...int) []kind {
	return slices.DeleteFunc(kinds(lanes, capacities...), func(k kind) bool { return k.name == "" })
}

var (
	everyKind    = kinds(allLanes, capacities...)
	boundedKinds = kinds(allLanes, mailbox.Rendezvous, 1, several)
	everyLane    = namedKinds(allLanes, several)
	bothLanes    = namedKinds(ownedLanes, several)
)

// each runs a test on a new mailbox of each kind.
func each(t *testing.T, kinds []kind, test func(*testing.T, *box), opts ...mailbox.Option) {
	t.Parallel()
	for _, k := range kinds {
		t.Run(k.String(), func(t *testing.T) { test(t, parallelSite(t).box(k, opts...)) })
	}
}

// eachLane runs a test that makes its own mailboxes.
func eachLane(t *testing.T, lanes []lane, test func(*testing.T, *site, lane)) {
	t.Parallel()
	for _, l := range lanes {
		t.Run(string(l), func(t *testing.T) { test(t, parallelSite(t), l) })
	}
}

// A box is a handle on a mailbox of texts, with short forms that take labels.
type box struct {
	*mailbox.Mailbox[string]
	*site
	kind
}

func (s *site) box(k kind, opts ...mailbox.Option) *box {
	s.t.Helper()
	return &box{create[string](s, k.name, k.capacity, k.lane.with(opts...)...), s, k}
}

func (s *site) openBox(name string) *box {
	s.t.Helper()
	return &box{open[string](s, name), s, kind{name: name}}
}

// sender starts a child that may send. A named mailbox it opens for itself.
func (b *box) sender() agent {
	b.t.Helper()
	if b.name == "" {
		return b.heir(b.AsSender())
	}
	return b.agent().do("open", b.name)
}

// receiver starts a child that may receive too.
func (b *box) receiver() agent {
	b.t.Helper()
	switch {
	case b.name == "":
		return b.heir(b.AsCoOwner())
	case b.lane == persistent:
		return b.sender()
	}
	return b.agent().do("claim", b.grant(mailbox.CoOwner))
}

// handle passes one mailbox to a child, which gets it from inherited.
func handle(h link.Handle) link.Handles { return link.Handles{"box": h} }

func inherited() *mailbox.Mailbox[string] { return proctest.Must(mailbox.Inherit[string]("box")) }

func (s *site) heir(h link.Handle) agent {
	s.t.Helper()
	return s.agentWith(handle(h)).do("inherit box")
}

func (b *box) grant(r mailbox.Right) string {
	b.t.Helper()
	ticket, err := b.Grant(r)
	require.NoError(b.t, err)
	return ticket
}

func (b *box) send(labels ...string) {
	b.t.Helper()
	for _, label := range labels {
		require.NoError(b.t, b.Send(b.ctx, message(label)))
	}
}

// fill sends what a bounded mailbox has room for, or some to an unbounded one.
func (b *box) fill() []string {
	b.t.Helper()
	labels := series("fill", b.room())
	b.send(labels...)
	return labels
}

func (b *box) room() int {
	if b.capacity == mailbox.Unbounded {
		return 2 * several
	}
	return b.capacity
}

func (b *box) take(n int) (labels []string) {
	b.t.Helper()
	for range n {
		labels = append(labels, labelOf(receive(b.site, b.Mailbox)))
	}
	return labels
}

func (b *box) expect(labels ...string) {
	b.t.Helper()
	require.Equal(b.t, labels, b.take(len(labels)))
}

// expectOnly requires that the mailbox holds these messages and no more.
func (b *box) expectOnly(labels ...string) {
	b.t.Helper()
	b.expect(labels...)
	text, err := b.TryReceive()
	require.ErrorIs(b.t, err, mailbox.ErrEmpty, "got %s", labelOf(text))
}

// expectWhole requires that the mailbox is empty and has all its capacity.
func (b *box) expectWhole() {
	b.t.Helper()
	b.expectOnly()
	labels := b.fill()
	if b.capacity != mailbox.Unbounded {
		require.ErrorIs(b.t, b.TrySend("extra"), mailbox.ErrFull)
	}
	sending := b.beginSend(b.ctx, "last")
	b.expect(append(labels, "last")...)
	sending.succeeds()
}

func (b *box) accept(label string, attempt int) *mailbox.Delivery[string] {
	b.t.Helper()
	d, err := b.Accept(b.ctx)
	require.NoError(b.t, err)
	require.Equal(b.t, label, labelOf(d.Value))
	require.Equal(b.t, attempt, d.Attempt)
	return d
}

func (b *box) stats() mailbox.Stats {
	b.t.Helper()
	st, err := b.Stats()
	require.NoError(b.t, err)
	return st
}

func (b *box) beginSend(ctx context.Context, label string) *task {
	return b.begin(func() error { return b.Send(ctx, message(label)) })
}

func (b *box) beginReceive(ctx context.Context) *task {
	return b.fetch(func() (string, error) { return b.Receive(ctx) })
}

func (b *box) beginCall(ctx context.Context, label string) *task {
	return b.fetch(func() (string, error) { return mailbox.Call[string](ctx, b.Mailbox, message(label)) })
}

// untilWaiters returns once n goroutines of the process wait on the mailbox.
func (b *box) untilWaiters(pid, n int) {
	b.t.Helper()
	b.until("a process waits", func() bool { return waiters(mailbox.BlockOf(b.Mailbox), pid) >= n })
}

// block gives a child a command, and returns once it waits on the mailbox.
func (b *box) block(a agent, words ...any) agent {
	b.t.Helper()
	a.Tell(words...)
	b.untilWaiters(a.PID(), 1)
	return a
}
