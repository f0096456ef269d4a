// Package topic is what a topic means: one journal, and a place in it for each subscriber.
//
// Invariants:
//   - Publishers append under the tail guard. The head is the oldest message that is kept,
//     for a subscriber or for replay, and it moves under the head guard.
//   - A subscriber has a cell, marked with its handle's Ref, that counts the messages
//     before its place. It moves with one store, and goes stale with its handle.
//   - A subscription that loses nothing begins under the head guard. From then on, the
//     head never passes it.
//   - A subscriber that publishers must never wait for holds nothing that they need. So
//     a lossy one takes no guard. On an unbounded topic the two guards differ, and a
//     publisher only tries for the head's. On a bounded one they are the same.
//   - A publisher that dies leaves something staged, which the next gives back. One that
//     dies before it rings has changed the tail, which a patrol sees.
package topic

import (
	"context"
	"iter"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/describe"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
)

// Unbounded is the capacity of a topic whose publishers never wait.
const Unbounded = -1

// shared is a topic's part of the body of its control block. The blank is the journal's.
type shared struct {
	_        [1280]byte
	sleepers block.Word // 1 if a subscriber may need a ring
	slowest  uint64     // under the tail guard: no subscriber that loses nothing is before this message
}

type place struct {
	holder atomic.Uint64 // a mark
	count  atomic.Uint64
}

// A mark is a subscriber's Ref, and the bit lossy.
type mark uint64

const lossy mark = 1 << 63

func (m mark) ref() block.Ref { return block.RefIn(uint64(m)) }
func (m mark) isLossy() bool  { return m&lossy != 0 }

// A topic has no loans, so it has their table.
func places(b *block.Block) block.Table[place] { return block.TableOf[place](b, block.LoanTable) }

// subscribers yields each place that is not stale, and its holder.
func subscribers(b *block.Block) iter.Seq2[*place, mark] {
	return func(yield func(*place, mark) bool) {
		for i := range places(b).Len() {
			p := places(b).At(i)
			if holder := mark(p.holder.Load()); b.Attached(holder.ref()) && !yield(p, holder) {
				return
			}
		}
	}
}

// A Topic is one handle on a topic.
type Topic struct {
	Handle *object.Handle

	lines  *wait.Lines
	log    journal.Journal
	shared *shared
	owner  object.OwnerWatch

	tailGuard, headGuard *wait.Guard
	reader               journal.Reader   // under the head guard
	landmarks            []journal.Cursor // likewise
	byteLimit            uint64           // under the tail guard: MaxBytes lets the tail come at least this far
	pace                 wait.Pace
	// bystander keeps a handle from the head guard when it tidies up.
	bystander bool
}

// New checks a topic and returns the handle on it. It takes h over, also on error.
func New(h *object.Handle) (*Topic, error) {
	t := &Topic{Handle: h, lines: h.Lines, shared: block.Body[shared](h.Block), tailGuard: h.Lines.Guard(0), headGuard: h.Lines.Guard(0)}
	t.lines.Relax(wait.GuardLine(0))
	if !t.isBounded() {
		t.headGuard = h.Lines.Guard(1)
	}
	if err := t.log.Open(h, journal.Hooks{Reading: t.isRead, Copying: t.isCopied, Idle: t.tryDropOld}); err != nil {
		return nil, err
	}
	t.reader = t.log.Reader()
	return t, nil
}

func (t *Topic) isBounded() bool { return t.Handle.Count != Unbounded }

// Close detaches.
func (t *Topic) Close() {
	t.Handle.CloseWith(func() bool {
		t.log.Close(true)
		return false
	})
}

// use runs call between Enter and Exit, if the topic has not ended.
func (t *Topic) use(call func() error) error { return t.owner.Use(t.Handle, call) }

// Seal ends publishing. It takes no guard: a publish in progress fails to commit.
func (t *Topic) Seal() error {
	return t.use(func() error {
		t.log.Seal()
		t.lines.WakeAll()
		return nil
	})
}

// Subscribers returns how many are alive.
func (t *Topic) Subscribers() (n int, err error) {
	err = t.use(func() error {
		for _, holder := range subscribers(t.Handle.Block) {
			if t.Handle.Alive(holder.ref()) {
				n++
			}
		}
		return nil
	})
	return n, err
}

// lock takes either guard. Only a death at the tail leaves something to repair.
func (t *Topic) lock(ctx context.Context, g *wait.Guard, p wait.Patience) error {
	repair, err := g.Lock(ctx, p)
	if repair && g == t.tailGuard {
		t.log.Retract()
		fault.Point("topic.repaired")
	}
	return err
}

func init() { describe.Register(block.Topic, describeTopic) }

// describeTopic counts a message as received once every subscriber that loses none has had it.
func describeTopic(r *describe.Report) error {
	start, end, err := journal.Ends(r.Block)
	if err != nil {
		return err
	}
	_, head := start.Snapshot()
	word, tail := end.Snapshot()
	m, received, subscribed := r.NewMailbox(), tail.Count, 0
	blockers := map[block.Ref]int64{}
	for p, holder := range subscribers(r.Block) {
		if !r.Hold(holder.ref(), describe.Either(holder.isLossy(), "lossy subscription", "subscription"), 1) {
			continue
		}
		if subscribed++; holder.isLossy() {
			continue
		}
		count := p.count.Load()
		if received = min(received, count); r.Count > 0 && int64(tail.Count-count) >= r.Count {
			blockers[holder.ref()] = 1
		}
	}
	m.Depth, m.Sent, m.Received, m.Sealed = int(tail.Count-received), tail.Count, received, word&journal.Sealed != 0
	m.Bytes = tail.Bytes - head.Bytes
	r.Details.Mailbox, r.Details.Topic = m, &describe.Topic{Subscribers: subscribed}
	r.Status = describe.Either(m.Sealed, "sealed", "open")
	r.AwaitAll("message", wait.Unordered)
	for _, w := range r.AwaitAll("room", wait.Givers, wait.GuardLine(0)) {
		w.Shares, w.Progress = blockers, received
	}
	return nil
}
