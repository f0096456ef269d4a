package queue

import (
	"errors"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
)

// Stats describe a mailbox. Sent is Received + Dropped + Len.
type Stats struct {
	Len                     int
	Sent, Received, Dropped uint64
	ViaPipe, Bytes          uint64
	Sealed                  bool
	// Borrowers has the holder of each open loan, and the taker of each call.
	Borrowers []control.Ref
}

// Measure describes the mailbox in b. It changes nothing and takes no guard.
func Measure(b *control.Block, alive func(control.Ref) bool) (Stats, error) {
	s := control.Body[shared](b)
	if err := s.check(); err != nil {
		return Stats{}, err
	}
	// Of two sights of the head, with the tail between, the later errs towards
	// a shorter queue, so the length never seems to pass the capacity.
	var head, tail snapshot
	for range 3 {
		head, tail = s.head.snapshot(), s.tail.snapshot()
		if s.head.load() == head.endWord {
			break
		}
	}
	passed := min(s.head.load().count(), tail.count())
	st := Stats{
		Len:     int(tail.count() - passed),
		Sent:    tail.count(),
		Dropped: head.tally + uint64(s.lostLoans.Load()),
		ViaPipe: tail.tally,
		Bytes:   tail.bytes - min(head.bytes, tail.bytes),
		Sealed:  tail.endWord&sealed != 0,
	}
	if b.Count == Rendezvous {
		st.Len = 0 // what was committed has been taken
	} else if excess := int64(st.Len) - b.Count; b.Count > 0 && excess > 0 {
		st.Len, st.Dropped = int(b.Count), st.Dropped+uint64(excess) // about to be overwritten
	}
	living := map[control.Ref]bool{0: false}
	lives := func(r control.Ref) bool {
		if _, known := living[r]; !known {
			living[r] = alive(r)
		}
		return living[r]
	}
	for i, holder := range openLoans(b) {
		if lives(holder) {
			st.Borrowers = append(st.Borrowers, holder)
		} else if loanCells(b).At(i).number < passed {
			st.Len++
		}
	}
	calls := control.TableOf[callCell](b, control.CallTable)
	for i := range calls.Len() {
		if w := calls.At(i).load(); w.phase() == taken && lives(w.party()) {
			st.Borrowers = append(st.Borrowers, w.party())
		}
	}
	st.Received = st.Sent - min(st.Dropped+uint64(st.Len), st.Sent)
	return st, nil
}

// Stats is Measure for this handle's mailbox.
func (q *Queue) Stats() (Stats, error) {
	if err := q.Enter(); err != nil {
		return Stats{}, err
	}
	defer q.Exit()
	if _, err := q.owner.Check(q.Handle); err != nil {
		return Stats{}, err
	}
	return Measure(q.Block, q.Alive)
}

// Ended reports whether the mailbox has lost its last owner.
func (q *Queue) Ended() bool {
	if q.Enter() != nil {
		return true
	}
	defer q.Exit()
	_, err := q.owner.Check(q.Handle)
	return errors.Is(err, errs.Gone)
}

// Spent reports whether the only Sender has ended, and left nothing to receive.
func (q *Queue) Spent() bool {
	if q.Enter() != nil {
		return true
	}
	defer q.Exit()
	return !q.LatelyAlive(q.Sender) && q.drained()
}

// Queued reports whether a message waits that was never taken.
func (q *Queue) Queued() bool {
	if q.Enter() != nil {
		return false
	}
	defer q.Exit()
	return q.shared.head.load().count() < q.shared.tail.load().count()
}

// Answering reports whether this handle has taken a call and not answered it.
func (q *Queue) Answering() bool { return q.answering.Load() > 0 }
