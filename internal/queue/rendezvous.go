package queue

import (
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/wait"
)

// Invariants at capacity 0:
//   - The sender stages its message, sets the bit offered, and keeps the tail
//     guard while it waits. So the guard's line is the line of senders, and
//     nobody can hide the outcome from it.
//   - A receiver takes the offer by committing the tail, and the sender withdraws
//     it by clearing the bit. Each is one compare-and-swap, so only one happens.
//   - A receiver that dies after that commit leaves the message to the next.

func (q *Queue) offer(s *Sending, msg []codec.Message) (int, error) {
	if q.log.Tail.Load()&journal.Sealed != 0 {
		return 0, errs.Sealed
	}
	if _, waiting := q.lines.First(wait.Takers); !waiting && s.Patience.Tries() {
		return 0, errs.Full
	}
	if err := q.lockTail(s); err != nil {
		return 0, err
	}
	defer q.tailGuard.Unlock()
	tail := q.log.Tail.Load()
	if _, _, err := q.stageNearQuota(s, tail, msg); err != nil {
		return 0, err
	}
	race.Release(q.Handle.ID)
	if err := q.awaitTaker(s, tail.Count()); err != nil {
		if q.withdraw().Count() == tail.Count() {
			q.log.Unstage()
			return 0, err
		}
	}
	race.Acquire(q.Handle.ID)
	return 1, nil
}

func (q *Queue) awaitTaker(s *Sending, count uint64) error {
	w := q.lines.Waiter(wait.Givers, s.Patience)
	defer w.Leave()
	for {
		tail := q.log.Tail.Load()
		if tail.Count() != count {
			return nil
		}
		if _, err := w.Look(s.Ctx); err != nil {
			return err
		}
		owner, err := q.owner.Check(q.Handle)
		switch {
		case err != nil:
			return err
		case tail&journal.Sealed != 0:
			return errs.Sealed
		case tail&journal.Offered == 0: // not yet, or a receiver mistook it for a dead sender's
			if !q.log.Tail.Swap(tail, tail|journal.Offered) {
				continue
			}
			tail |= journal.Offered
			fault.Point("offer.made")
			q.lines.Wake(wait.Takers)
		}
		w.Expect(&q.log.Tail.Word, uint64(tail))
		w.Watch(owner)
		if err := w.Wait(s.Ctx); err != nil {
			return err
		}
	}
}

// withdraw ends any offer, and returns the tail as it is then.
func (q *Queue) withdraw() journal.Word {
	tail := journal.Word(q.log.Tail.Word.And(^uint64(journal.Offered)))
	fault.Point("offer.withdrawn")
	return tail
}

// takeOffer commits the offer in tail, if it is still there.
func (q *Queue) takeOffer(tail journal.Word) bool {
	// A sender that has only just offered is not worth a system call.
	if _, asleep := q.lines.First(wait.Givers); asleep && !q.Handle.Alive(q.tailGuard.Holder()) || !q.Handle.Attached(q.tailGuard.Holder()) {
		q.withdraw()
		q.lines.Wake(wait.Givers)
		return false
	}
	race.Release(q.Handle.ID)
	if !q.log.Tail.Swap(tail, tail.Advanced(1)) {
		return false
	}
	fault.Point("offer.taken")
	return true
}

// offerDue reports whether a sender is blocked whose offer is not yet made.
func (q *Queue) offerDue() bool {
	if q.capacity != Rendezvous {
		return false
	}
	e, waiting := q.lines.First(wait.GuardLine(TailGuard))
	return waiting && q.Handle.Alive(e.Ref()) || q.Handle.Alive(q.tailGuard.Holder())
}
