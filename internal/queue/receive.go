package queue

import (
	"context"
	"errors"
	"io"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/spool"
)

// A receiver copies a message out and then commits the head. If it dies before,
// the message stays; if after, it takes that one message with it.

// A Receipt is a message that was received, and what must be done about it.
type Receipt struct {
	// Before a receive, Data is the memory to append the message to.
	codec.Message
	// Borrow is set before a receive that takes the message on loan.
	Borrow bool

	PID     int
	Attempt int
	Loan    Loan // of a borrowed message that is not a call
	Call    Call // of a borrowed call

	drop bool // the message is only to be counted as dropped
}

// Receive fills r with the next message. It gives io.EOF once the mailbox is
// sealed and drained. With the context control.Briefly or control.Instantly it
// gives errs.Empty rather than wait.
func (q *Queue) Receive(ctx context.Context, r *Receipt) error {
	if q.receiveQuickly(ctx, r) {
		return nil
	}
	return q.receive(ctx, r)
}

func (q *Queue) receive(ctx context.Context, r *Receipt) error {
	if err := q.Enter(); err != nil {
		return err
	}
	defer q.Exit()
	w := q.Waiter(control.Takers)
	for {
		ok, err := q.poll(ctx, &w, r)
		if !ok && err == nil {
			err = w.Wait(ctx)
		}
		if ok || err != nil {
			q.endPoll(&w, ok)
			if err != nil && errors.Is(err, errs.Busy) {
				return errs.Empty
			}
			return err
		}
	}
}

// poll is one round of a receive, by a waiter for control.Takers. If it neither
// takes a message nor fails, the waiter is ready to wait.
func (q *Queue) poll(ctx context.Context, w *control.Waiter, r *Receipt) (ok bool, err error) {
	s := q.shared
	for {
		turn, err := w.Look(ctx)
		if err != nil {
			return false, err
		}
		if !q.mayReceive() {
			return false, errs.NotOwner
		}
		if err := q.recall(ctx); err != nil {
			return false, err
		}
		// Reading the tail slows the sender, so it is read only when the head has
		// caught up with the last sight of it.
		var tail endWord
		var loans loanCount
		backlog := int64(q.tailSeen.Load() - s.head.load().count())
		if backlog <= 0 || !turn {
			q.takePace.beforeLook(ctx)
			tail = s.tail.load()
			backlog = int64(tail.count() - s.head.load().count())
			loans = q.loanCount() // last, since a loan opens before the head moves
		}
		switch ready := backlog > 0 || tail&offered != 0 || loans.returned() > 0; {
		case ready && (turn || !w.Joined() && q.Plenty(backlog)):
			if ok, err := q.take(ctx, r); ok || err != nil {
				return ok, err
			}
			continue
		case ready:
		case tail&sealed != 0 && loans.open() == 0:
			race.Acquire(q.ID)
			return false, io.EOF
		case tail&sealed == 0 && q.Sender != 0 && !q.LatelyAlive(q.Sender):
			q.seal()
			continue
		case ctx == control.Instantly || ctx == control.Briefly && !q.offerDue():
			if s.tail.load() != tail { // it may not have been empty at any one moment
				continue
			}
			return false, errs.Empty
		case turn:
			w.Expect(&s.tail.word, uint64(tail))
			w.Expect(&s.loans, uint64(loans))
			if tail&sealed == 0 {
				w.Watch(q.Sender)
			}
			if loans.open() > 0 && w.Joined() {
				q.watchBorrowers(w)
			}
		}
		return false, nil
	}
}

// endPoll ends the wait, and lets the next receiver know what it needs to.
func (q *Queue) endPoll(w *control.Waiter, took bool) {
	if !w.Noticed() {
		return
	}
	if !took {
		w.Leave()
	} else if w.Pass(); !q.drained() || q.shared.tail.load()&(sealed|offered) != 0 {
		q.Wake(control.Takers)
	}
}

func (q *Queue) lockHead(ctx context.Context) error {
	repair, err := q.headGuard.Lock(ctx)
	if repair {
		q.recountLoans()
		if q.vacancies(q.shared.tail.load(), q.shared.head.load(), 0) < 0 { // not just by loans that returned
			q.dropExcess()
		}
		fault.Point("head.repaired")
	}
	return err
}

// take takes the next message, if another receiver has not been quicker.
func (q *Queue) take(ctx context.Context, r *Receipt) (ok bool, err error) {
	if err := q.lockHead(ctx); err != nil {
		return false, err
	}
	ok, err = q.takeLocked(r)
	q.unlockHead()
	return ok, err
}

func (q *Queue) unlockHead() {
	last := q.shared.head.load().count() >= q.tailSeen.Load()
	q.headGuard.Unlock()
	q.Wake(control.Givers)
	if last {
		q.tidy()
	}
}

// takeLocked may also pass over a call that was cancelled, and report false.
func (q *Queue) takeLocked(r *Receipt) (ok bool, err error) {
	if q.loanCount().returned() > 0 {
		return q.takeReturned(r)
	}
	var cell int
	if r.Borrow { // first, since nothing may fail once an offer is taken
		if cell, err = q.freeLoanCell(); err != nil {
			return false, err
		}
	}
	head := q.shared.head.snapshot()
	if head.count() >= q.tailSeen.Load() {
		tail := q.shared.tail.load()
		q.takePace.found(int64(tail.count() - head.count()))
		if q.tailSeen.Store(tail.count()); head.count() >= tail.count() && (tail&offered == 0 || !q.takeOffer(tail)) {
			return false, nil
		}
	}
	race.Acquire(q.ID)
	if ok, err = q.takeHead(head, r, cell); err != nil && errors.Is(err, errs.Corrupt) {
		q.skipDamage(head)
	}
	return ok, err
}

func (q *Queue) takeHead(head snapshot, r *Receipt, cell int) (ok bool, err error) {
	start, err := q.spool.InLog(head.position, head.segment)
	if err != nil {
		return false, err
	}
	e, ok := q.soundEntry(&start)
	if !ok || e.number != uint32(head.count()) {
		return false, errs.Because(errs.Corrupt, "the header of message %d fails its checksum", head.count()+1)
	}
	p, lend := start, r.Borrow && e.call == 0
	if err := q.copyOut(&p, &e, r, lend); err != nil {
		if e.call != 0 && errors.Is(err, errs.Corrupt) {
			q.takeCall(e.call, &Receipt{})
		}
		return false, err
	}
	r.Form, r.PID, r.Attempt = e.form, int(e.pid), 1
	if lend {
		r.Loan = q.openLoan(cell, head.count(), start, e.size)
	}
	ok = e.call == 0 || q.takeCall(e.call, r)
	if !ok || r.drop {
		head.tally++
	}
	q.commitHead(q.shared.head.prepare(head.endWord, 1, p.Position, p.Segment.Index, head.bytes+uint64(e.size), head.tally))
	return ok, nil
}

// copyOut gives r the bytes of the entry at p, and moves p past it. For a loan,
// bytes that came by pipe are also put in the log, where they can stay.
func (q *Queue) copyOut(p *spool.Place, e *entry, r *Receipt, lend bool) (err error) {
	var frame []byte
	if e.flags != 0 {
		var found bool
		if frame, found, err = q.seekFrame(e.proof); err != nil {
			return err
		}
		if e.flags&piped != 0 && (!found || len(frame) != int(e.size)) {
			return errs.Because(errs.Corrupt, "a message is missing from the pipe")
		}
	}
	switch {
	case r.drop:
		return q.spool.Read(p, nil, entrySize+room(int(e.size)))
	case e.flags&piped == 0:
		r.Data, err = q.readBytes(p, e, r.Data[:0])
		return err
	}
	if r.Data = append(r.Data[:0], frame...); !lend {
		frame = nil
	}
	if err := q.spool.Read(p, nil, entrySize); err != nil {
		return err
	}
	return q.spool.Walk(p, room(int(e.size)), func(_ spool.Segment, part []byte) { frame = frame[copy(part, frame):] })
}

func (q *Queue) commitHead(prepared endWord) {
	fault.Point("head.staged")
	q.shared.head.word.Store(uint64(prepared))
	fault.Point("head.committed")
}

// dropExcess brings a mailbox that overwrites back to its capacity.
func (q *Queue) dropExcess() {
	for q.Has(control.Overwrite) && q.vacancies(q.shared.tail.load(), q.shared.head.load(), q.loanCount()) < 0 {
		if _, err := q.takeLocked(&Receipt{drop: true}); err != nil && !errors.Is(err, errs.Corrupt) {
			return // the next send tries again
		}
	}
}
