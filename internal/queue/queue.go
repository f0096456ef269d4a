// Package queue is the engine under every mailbox: order, capacity, the two
// lanes, loans and calls.
//
// Invariants:
//   - Every message has an entry in one log, in the spool. The entry holds its
//     bytes, or names the frame that carries them through the pipe. So the log
//     alone gives the order, and a frame that no entry names is just skipped.
//   - Senders append under the tail guard and receivers read under the head
//     guard. A sender needs nothing that a receiver can hold, unless it must
//     drop a message to make room.
//   - Each end is one word, which counts messages and selects one of two cursors.
//     A guard's holder prepares the other cursor and then changes the word. That
//     store is the commit: a death before it leaves no trace that matters, and a
//     death after it loses nothing but a ring.
package queue

import (
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
)

// Capacities with a meaning of their own.
const (
	Rendezvous = 0
	Unbounded  = -1
)

// The guards.
const (
	TailGuard = iota
	HeadGuard
)

// shared is the body of a mailbox's control block.
type shared struct {
	// These change seldom, so both sides can keep them in their caches. They come
	// first because Go checks a pointer for nil by reading the byte it points to.
	loans      atomic.Uint64 // a loanCount
	pipeReady  atomic.Uint64 // an owner has the pipe open, so it will keep its contents
	_          [112]byte
	tail, head end
	frames     uint32 // the last frame number; under the tail guard
	_          [124]byte
	ahead      aheadState
	loanHint   uint32        // no cell before this one is free; under the head guard
	lostLoans  atomic.Uint32 // returned and then dropped
	_          [104]byte
	spool      spool.Shared
}

// A Queue is one handle on a mailbox.
type Queue struct {
	*control.Handle
	// Sender, if set, is the only sender, and its end seals the mailbox.
	Sender control.Ref

	shared *shared
	spool  *spool.Spool
	owner  control.OwnerWatch

	tailGuard   control.Guard
	headSeen    snapshot // under the tail guard, like the next four
	tailSegment spool.Segment
	packet      []byte
	pipeFull    pipeFull
	sendPace    pace

	headGuard   control.Guard
	headSegment spool.Segment // under the head guard
	takePace    pace
	tailSeen    atomic.Uint64 // a count that the tail has reached
	lent        atomic.Int64  // the open loans of this handle
	answering   atomic.Int64  // and the calls that it has taken

	tidying atomic.Bool
}

// Format lays out a mailbox that is being made.
func Format(h *control.Handle) error {
	s := control.Body[shared](h.Block)
	if err := spool.Format(h, &s.spool); err != nil {
		return err
	}
	sp, err := spool.Open(h, &s.spool, &Queue{Handle: h, shared: s})
	if err != nil {
		return err
	}
	defer sp.Close()
	seg, err := sp.Claim(spool.Log(0))
	if err != nil {
		return err
	}
	s.notePipe(h)
	for _, e := range []*end{&s.tail, &s.head} {
		e.word.Store(uint64(e.prepare(0, 0, 0, seg.Index, 0, 0)))
	}
	return nil
}

// New checks a mailbox and returns the queue on it. It takes h over, also on error.
func New(h *control.Handle) (*Queue, error) {
	q := &Queue{Handle: h, shared: control.Body[shared](h.Block), tailGuard: h.Guard(TailGuard), headGuard: h.Guard(HeadGuard)}
	h.Relax(control.GuardLine(HeadGuard))
	if h.Count != Rendezvous { // where it is the line of senders
		h.Relax(control.GuardLine(TailGuard))
	}
	err := q.shared.check()
	if err == nil && h.Has(control.HasPipe) {
		q.packet = make([]byte, 0, sys.PipeBuf)
		err = h.PipeOut.LimitPipe(spool.AheadSize)
		q.shared.notePipe(h)
	}
	if err == nil {
		q.spool, err = spool.Open(h, &q.shared.spool, q)
	}
	if err != nil {
		h.Close()
		return nil, err
	}
	if err := q.checkLoans(); err != nil {
		q.Close()
		return nil, err
	}
	return q, nil
}

func (s *shared) notePipe(h *control.Handle) {
	if h.Owns() {
		s.pipeReady.Store(1)
		fault.Point("queue.piped")
	}
}

func (s *shared) check() error {
	head, tail := s.head.snapshot(), s.tail.snapshot()
	if !head.sound() || !tail.sound() || head.count() > tail.count() {
		return errs.Because(errs.Corrupt, "control file fails the check of its queue")
	}
	return nil
}

// Persistent reports whether the mailbox has no owner, and so lasts until it
// is removed.
func (q *Queue) Persistent() bool { return !q.Has(control.Owned) }

func (q *Queue) mayReceive() bool { return q.Persistent() || q.Owns() }

// Close detaches. Its open loans return, and the calls that it took fail.
func (q *Queue) Close() {
	q.CloseWith(func() bool {
		if q.spool.Untidy() && q.drained() {
			q.spool.Trim()
		}
		q.spool.Close()
		return q.Answering()
	})
}

// Seal ends sending. It takes no guard: a send in progress fails to commit.
func (q *Queue) Seal() error {
	if err := q.Enter(); err != nil {
		return err
	}
	defer q.Exit()
	if _, err := q.owner.Check(q.Handle); err != nil {
		return err
	}
	q.seal()
	return nil
}

func (q *Queue) seal() {
	race.Release(q.ID)
	for {
		if w := q.shared.tail.load(); q.shared.tail.swap(w, w&^offered|sealed) {
			break
		}
	}
	fault.Point("queue.sealed")
	q.WakeAll()
}

// Head implements spool.Users.
func (q *Queue) Head() uint64 { return q.shared.head.snapshot().position }

func (q *Queue) drained() bool {
	return q.shared.head.load().count() == q.shared.tail.load().count() && q.loanCount().open() == 0
}
