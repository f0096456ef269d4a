package queue

import (
	"context"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
)

// Invariants at capacity 0:
//   - The sender stages its message, sets the bit offered, and keeps the tail
//     guard while it waits. So the guard's line is the line of senders, and
//     nobody can hide the outcome from it.
//   - A receiver takes the offer by committing the tail, and the sender withdraws
//     it by clearing the bit. Each is one compare-and-swap, so only one happens.
//   - A receiver that dies after that commit leaves the message to the next.

func (q *Queue) offer(ctx context.Context, msg []codec.Message, call uint64) (int, error) {
	if q.shared.tail.load()&sealed != 0 {
		return 0, errs.Sealed
	}
	if _, waiting := q.First(control.Takers); !waiting && control.Trying(ctx) {
		return 0, errs.Full
	}
	if err := q.lockTail(ctx); err != nil {
		return 0, err
	}
	defer q.tailGuard.Unlock()
	tail := q.shared.tail.snapshot()
	if _, _, err := q.stage(tail, msg, call); err != nil {
		return 0, err
	}
	race.Release(q.ID)
	if err := q.awaitTaker(ctx, tail.count()); err != nil {
		if q.withdraw().count() == tail.count() {
			q.retract(tail)
			return 0, err
		}
	}
	race.Acquire(q.ID)
	return 1, nil
}

func (q *Queue) awaitTaker(ctx context.Context, count uint64) error {
	w := q.Waiter(control.Givers)
	defer w.Leave()
	for {
		tail := q.shared.tail.load()
		if tail.count() != count {
			return nil
		}
		if _, err := w.Look(ctx); err != nil {
			return err
		}
		owner, err := q.owner.Check(q.Handle)
		switch {
		case err != nil:
			return err
		case tail&sealed != 0:
			return errs.Sealed
		case tail&offered == 0: // not yet, or a receiver mistook it for a dead sender's
			if !q.shared.tail.swap(tail, tail|offered) {
				continue
			}
			tail |= offered
			fault.Point("offer.made")
			q.Wake(control.Takers)
		}
		w.Expect(&q.shared.tail.word, uint64(tail))
		w.Watch(owner)
		if err := w.Wait(ctx); err != nil {
			return err
		}
	}
}

// withdraw ends any offer, and returns the tail as it is then.
func (q *Queue) withdraw() endWord {
	tail := endWord(q.shared.tail.word.And(^uint64(offered)))
	fault.Point("offer.withdrawn")
	return tail
}

// takeOffer commits the offer in tail, if it is still there.
func (q *Queue) takeOffer(tail endWord) bool {
	// A sender that has only just offered is not worth a system call.
	if _, asleep := q.First(control.Givers); asleep && !q.Alive(q.tailGuard.Holder()) || !q.Attached(q.tailGuard.Holder()) {
		q.withdraw()
		q.Wake(control.Givers)
		return false
	}
	race.Release(q.ID)
	if !q.shared.tail.swap(tail, tail.advanced(1)) {
		return false
	}
	fault.Point("offer.taken")
	return true
}

// offerDue reports whether a sender is blocked whose offer is not yet made.
func (q *Queue) offerDue() bool {
	if q.Count != Rendezvous {
		return false
	}
	e, waiting := q.First(control.GuardLine(TailGuard))
	return waiting && q.Alive(e.Ref()) || q.Alive(q.tailGuard.Holder())
}
