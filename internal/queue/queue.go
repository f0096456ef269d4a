// Package queue is what a mailbox means: capacity, rendezvous, loans and calls, on
// top of a journal.
//
// Invariant: senders append under the tail guard and receivers read under the head
// guard. A sender needs nothing that a receiver can hold, unless it must drop a
// message to make room.
package queue

import (
	"math/rand/v2"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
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

// shared is a mailbox's part of the body of its control block. The blanks are the journal's.
type shared struct {
	loans atomic.Uint64 // a loanCount
	_     [8]byte
	// The rest is under the head guard.
	digests    [2]atomic.Uint64 // of a durable mailbox's loans: see recall.go
	returns    atomic.Uint64    // see returned.go
	unreported atomic.Uint64    // a loan was lost, and no receiver has been told
	_          [736]byte
	loanHint   uint32        // no cell before this one is free
	lostLoans  atomic.Uint32 // returned and then dropped
}

// A Queue is one handle on a mailbox.
type Queue struct {
	Handle *object.Handle
	// Sender, if set, is the only sender, and its end seals the mailbox.
	Sender block.Ref

	lines    *wait.Lines
	log      journal.Journal
	shared   *shared
	capacity int64
	durable  bool
	owner    object.OwnerWatch

	tailGuard *wait.Guard
	headSeen  journal.Cursor // under the tail guard
	sendPace  wait.Pace

	headGuard *wait.Guard
	reader    journal.Reader // under the head guard, like the next
	returned  returnedLoans
	takePace  wait.Pace
	tailSeen  atomic.Uint64 // a count that the tail has reached
	lent      atomic.Int64  // the open loans of this handle

	calls block.NextFit
	// callSkip is how many ids each call passes over. After a power cut, a cell may have
	// forgotten ids that are still in the log, and must not give them out again.
	callSkip  uint64
	answering atomic.Int64 // the calls that this handle has taken
}

// New checks a mailbox and returns the queue on it. It takes h over, also on error.
func New(h *object.Handle) (*Queue, error) {
	q := &Queue{
		Handle: h, lines: h.Lines, shared: block.Body[shared](h.Block), capacity: h.Count, durable: h.Uses(block.Durable),
		tailGuard: h.Lines.Guard(TailGuard), headGuard: h.Lines.Guard(HeadGuard),
	}
	q.lines.Relax(wait.GuardLine(HeadGuard))
	if q.capacity != Rendezvous { // where it is the line of senders
		q.lines.Relax(wait.GuardLine(TailGuard))
	}
	if q.Persistent() {
		q.callSkip = rand.Uint64N(1 << 40)
	}
	q.reader = q.log.Reader()
	hooks := journal.Hooks{CallOpen: q.callOpen, Unsettled: q.unsettled, Intact: q.loansIntact, Mended: q.mendLoans}
	if err := q.log.Open(h, hooks); err != nil {
		return nil, err
	}
	q.checkLoans()
	return q, nil
}

// Persistent reports whether the mailbox has no owner, and so lasts until it
// is removed.
func (q *Queue) Persistent() bool { return !q.Handle.Has(block.Owned) }

func (q *Queue) mayReceive() bool { return q.Persistent() || q.Handle.Owns() }

// Close detaches. Its open loans return, and the calls that it took fail. It gives an
// error only if a durable mailbox's disk fails.
func (q *Queue) Close() (err error) {
	if q.durable && q.Handle.Enter() == nil {
		if q.log.Failed() == nil && !q.Handle.Gone() {
			_ = q.log.Checkpoint(wait.Unfailing) // a syncer that is stopped must not hold Close up
			err = q.log.Failed()
		}
		q.Handle.Exit()
	}
	q.Handle.CloseWith(func() bool {
		q.log.Close(q.log.Drained())
		return q.Answering()
	})
	return err
}

// Seal ends sending. It takes no guard: a send in progress fails to commit.
func (q *Queue) Seal() error {
	return q.use(func() error {
		q.seal()
		return q.log.Checkpoint(wait.Patient)
	})
}

// use runs call between Enter and Exit, if the mailbox has not ended.
func (q *Queue) use(call func() error) error { return q.owner.Use(q.Handle, call) }

func (q *Queue) seal() {
	q.log.Seal()
	q.lines.WakeAll()
}

func (q *Queue) drained() bool { return q.log.Drained() && q.loanCount().open() == 0 }
