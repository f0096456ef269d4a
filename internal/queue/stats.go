package queue

import (
	"errors"
	"io/fs"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/journal"
)

// Stats describe a mailbox. Sent is Received + Dropped + Len.
type Stats struct {
	Len                     int
	Sent, Received, Dropped uint64
	ViaPipe, Bytes          uint64
	Sealed                  bool
	// Borrowers has the holder of each open loan.
	Borrowers []block.Ref
}

// Measure describes the mailbox in b. It changes nothing and takes no guard.
func Measure(b *block.Block, alive func(block.Ref) bool) (Stats, error) {
	headEnd, tailEnd, err := journal.Ends(b)
	if err != nil {
		return Stats{}, err
	}
	// Of two readings of the head, with the tail between, the later errs towards
	// a shorter queue, so the length never seems to pass the capacity.
	var head, tail journal.Cursor
	var headWord, tailWord journal.Word
	for range 3 {
		headWord, head = headEnd.Snapshot()
		if tailWord, tail = tailEnd.Snapshot(); headEnd.Load() == headWord {
			break
		}
	}
	passed := min(headEnd.Load().Count(), tail.Count)
	st := Stats{
		Len:     int(tail.Count - passed),
		Sent:    tail.Count,
		Dropped: head.Tally + uint64(block.Body[shared](b).lostLoans.Load()),
		Bytes:   tail.Bytes - min(head.Bytes, tail.Bytes),
		Sealed:  tailWord&journal.Sealed != 0,
	}
	if b.Has(block.HasPipe) {
		st.ViaPipe = tail.Tally
	}
	if b.Count == Rendezvous {
		st.Len = 0 // what was committed has been taken
	} else if excess := int64(st.Len) - b.Count; b.Count > 0 && excess > 0 {
		st.Len, st.Dropped = int(b.Count), st.Dropped+uint64(excess) // about to be overwritten
	}
	living := map[block.Ref]bool{0: false}
	lives := func(r block.Ref) bool {
		if _, known := living[r]; !known {
			living[r] = alive(r)
		}
		return living[r]
	}
	for i, holder := range countedLoans(b, false) {
		if lives(holder) {
			st.Borrowers = append(st.Borrowers, holder)
		} else if loanCells(b).At(i).Number < passed {
			st.Len++
		}
	}
	st.Received = st.Sent - min(st.Dropped+uint64(st.Len), st.Sent)
	return st, nil
}

// Stats is Measure for this handle's mailbox.
func (q *Queue) Stats() (st Stats, err error) {
	err = q.use(func() (err error) {
		st, err = Measure(q.Handle.Block, q.Handle.Alive)
		return err
	})
	return st, err
}

// Ended reports whether the mailbox has lost its last owner, or this handle is closed.
func (q *Queue) Ended() bool {
	err := q.use(func() error { return nil })
	return errors.Is(err, errs.Gone) || errors.Is(err, fs.ErrClosed)
}

// Spent reports whether the only Sender has ended, and left nothing to receive.
func (q *Queue) Spent() bool {
	if q.Handle.Enter() != nil {
		return true
	}
	defer q.Handle.Exit()
	return !q.Handle.RecentlyAlive(q.Sender) && q.drained()
}

// Queued reports whether a message waits that was never taken.
func (q *Queue) Queued() bool {
	if q.Handle.Enter() != nil {
		return false
	}
	defer q.Handle.Exit()
	return q.log.Head.Load().Count() < q.log.Tail.Load().Count()
}

// Answering reports whether this handle has taken a call and not answered it.
func (q *Queue) Answering() bool { return q.answering.Load() > 0 }
