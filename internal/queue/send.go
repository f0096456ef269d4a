package queue

import (
	"context"
	"errors"
	"math"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
)

// A sender that dies holding the tail guard may leave frames in the pipe, which
// are skipped; segments beyond the tail, which the next sender gives back; and
// an offer, which the next sender or receiver withdraws.

// Send sends a message that is within MaxSize. With the context control.Briefly it
// gives errs.Full rather than wait.
func (q *Queue) Send(ctx context.Context, m *codec.Message) error {
	if q.sendQuickly(ctx, m) {
		return nil
	}
	_, err := q.SendBatch(ctx, []codec.Message{*m})
	return err
}

// SendBatch is Send for each of the messages in order, and returns how many went.
func (q *Queue) SendBatch(ctx context.Context, msgs []codec.Message) (sent int, err error) {
	if err := q.Enter(); err != nil {
		return 0, err
	}
	defer q.Exit()
	for sent < len(msgs) && err == nil {
		var n int
		n, err = q.sendSome(ctx, msgs[sent:], 0)
		sent += n
	}
	if err != nil && errors.Is(err, errs.Busy) {
		err = errs.Full
	}
	return sent, err
}

// sendSome sends at least one of the messages, or fails.
func (q *Queue) sendSome(ctx context.Context, msgs []codec.Message, call uint64) (int, error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	if _, err := q.owner.Check(q.Handle); err != nil {
		return 0, err
	}
	if q.Count == Rendezvous {
		return q.offer(ctx, msgs[:1], call)
	}
	// A loan whose holder has ended takes a place again, which matters near the limit.
	if loans := q.loanCount(); q.Count > 0 && loans.open() > 0 &&
		q.vacancies(q.shared.tail.load(), q.shared.head.load(), 0) < int64(loans.open()+len(msgs)) {
		if err := q.recall(ctx); err != nil {
			return 0, err
		}
	}
	if q.Open(control.Givers) {
		if n, err := q.put(ctx, msgs, call); n > 0 || err != nil {
			return n, err
		}
	}
	w := q.Waiter(control.Givers)
	n, err := q.awaitRoom(ctx, &w, msgs, call)
	if !w.Noticed() {
		return n, err
	}
	if err != nil {
		w.Leave()
	} else if w.Pass(); !q.full(q.shared.tail.load(), q.shared.head.load(), q.loanCount()) {
		q.Wake(control.Givers)
	}
	return n, err
}

func (q *Queue) full(tail, head endWord, loans loanCount) bool {
	return q.vacancies(tail, head, loans) <= 0
}

func (q *Queue) vacancies(tail, head endWord, loans loanCount) int64 {
	if q.Count == Unbounded {
		return math.MaxInt64
	}
	return q.Count - max(int64(tail.count()-head.count()), 0) - int64(loans.returned())
}

func (q *Queue) awaitRoom(ctx context.Context, w *control.Waiter, msgs []codec.Message, call uint64) (int, error) {
	s := q.shared
	for {
		turn, err := w.Look(ctx)
		if err != nil {
			return 0, err
		}
		owner, err := q.owner.Check(q.Handle)
		if err != nil {
			return 0, err
		}
		tail, head, loans := s.tail.load(), s.head.load(), q.loanCount()
		vacant := q.vacancies(tail, head, loans)
		switch full := vacant <= 0; {
		case tail&sealed != 0:
			return 0, errs.Sealed
		case full && control.Trying(ctx):
			return 0, errs.Full
		case full && turn:
			w.Expect(&s.tail.word, uint64(tail))
			w.Expect(&s.head.word, uint64(head))
			w.Expect(&s.loans, uint64(loans))
		case turn || !w.Joined() && q.Plenty(vacant-int64(len(msgs))):
			if n, err := q.put(ctx, msgs, call); n > 0 || err != nil {
				return n, err
			}
			continue
		}
		w.Watch(owner)
		if err := w.Wait(ctx); err != nil {
			return 0, err
		}
	}
}

func (q *Queue) lockTail(ctx context.Context) error {
	repair, err := q.tailGuard.Lock(ctx)
	if repair {
		q.withdraw()
		q.spool.Retract(q.shared.tail.snapshot().position)
		fault.Point("tail.repaired")
	}
	return err
}

// put sends what there is room for, up to one write's worth, which may be nothing.
func (q *Queue) put(ctx context.Context, msgs []codec.Message, call uint64) (n int, err error) {
	if err := q.lockTail(ctx); err != nil {
		return 0, err
	}
	n, err = q.putLocked(ctx, msgs, call)
	q.tailGuard.Unlock()
	if n > 0 {
		q.Wake(control.Takers)
	}
	return n, err
}

func (q *Queue) putLocked(ctx context.Context, msgs []codec.Message, call uint64) (int, error) {
	tail, loans := q.shared.tail.snapshot(), q.loanCount()
	if tail.endWord&sealed != 0 {
		return 0, errs.Sealed
	}
	// The head only moves on, so an old sight of it errs on the safe side.
	vacant := q.vacancies(tail.endWord, q.headSeen.endWord, loans)
	if vacant < int64(len(msgs)) {
		q.sendPace.beforeLook(ctx)
		q.headSeen.endWord = q.shared.head.load()
		if vacant = q.vacancies(tail.endWord, q.headSeen.endWord, loans); q.Count >= 4*trickle {
			q.sendPace.found(vacant)
		}
	}
	if vacant <= 0 && q.Has(control.Overwrite) {
		return q.overwrite(ctx, tail, msgs[:1], call)
	}
	if vacant <= 0 {
		return 0, nil
	}
	return q.commitTail(tail, msgs[:min(int64(len(msgs)), vacant)], call)
}

// overwrite commits first and drops after, so a send that fails drops nothing.
// If it dies in between, the repair of the head guard does the dropping.
func (q *Queue) overwrite(ctx context.Context, tail snapshot, msgs []codec.Message, call uint64) (int, error) {
	if err := q.lockHead(ctx); err != nil {
		return 0, err
	}
	defer q.headGuard.Unlock()
	n, err := q.commitTail(tail, msgs, call)
	q.dropExcess()
	return n, err
}

func (q *Queue) commitTail(tail snapshot, msgs []codec.Message, call uint64) (int, error) {
	next, n, err := q.stage(tail, msgs, call)
	if err != nil {
		return 0, err
	}
	race.Release(q.ID)
	if !q.shared.tail.swap(tail.endWord, next) {
		q.retract(tail)
		return 0, errs.Sealed
	}
	fault.Point("tail.committed")
	return n, nil
}

// retract gives back the segments of what was staged after tail.
func (q *Queue) retract(tail snapshot) {
	if q.shared.tail.cursors[^tail.endWord&side].segment != tail.segment {
		q.spool.Retract(tail.position)
	}
}

// withinQuota returns the first of the messages that MaxBytes has room for.
func (q *Queue) withinQuota(tail snapshot, msgs []codec.Message) ([]codec.Message, error) {
	total := tail.bytes
	for i, m := range msgs {
		if total += uint64(m.Size()); int64(total-q.headSeen.bytes) <= q.MaxBytes {
			continue
		}
		if q.headSeen = q.shared.head.snapshot(); int64(total-q.headSeen.bytes)-q.doomedBytes(tail) <= q.MaxBytes {
			continue
		}
		if i == 0 {
			return nil, errs.Because(errs.Quota, "%d more bytes would pass the mailbox's MaxBytes of %d", m.Size(), q.MaxBytes)
		}
		return msgs[:i], nil
	}
	return msgs, nil
}

// doomedBytes returns the size of the message that one more would overwrite.
func (q *Queue) doomedBytes(tail snapshot) int64 {
	if !q.Has(control.Overwrite) || !q.full(tail.endWord, q.headSeen.endWord, 0) {
		return 0
	}
	if p, err := q.spool.InLog(q.headSeen.position, q.headSeen.segment); err == nil {
		if e, ok := q.soundEntry(&p); ok {
			return int64(e.size)
		}
	}
	return 0
}

// stageMost bounds the messages of one commit, so that receivers can start.
const stageMost = 64

// stage writes the first n of the messages beyond the tail, and returns the word
// that commits them.
func (q *Queue) stage(tail snapshot, msgs []codec.Message, call uint64) (next endWord, n int, err error) {
	if msgs, err = q.withinQuota(tail, msgs[:min(len(msgs), stageMost)]); err != nil {
		return 0, 0, err
	}
	p, err := q.spool.InLog(tail.position, tail.segment)
	if err != nil {
		return 0, 0, err
	}
	var frame uint32
	var flags entryFlags
	bytes, tally := tail.bytes, tail.tally
	if q.Has(control.HasPipe) {
		if n, frame, flags, err = q.writeFrames(msgs, tail.endWord); err != nil {
			return 0, 0, err
		}
		if msgs = msgs[:n]; flags == piped {
			tally += uint64(n)
		}
	}
	for n = 0; n < len(msgs) && p.Position-tail.position < spool.SegmentSize; n++ {
		m := &msgs[n]
		sys.PrefetchToWrite(p.Rest(), lookAhead)
		q.fill(entryAt(&p), p.Position, uint32(tail.count())+uint32(n), m, call, flags, frame+uint32(n))
		if err := q.appendBytes(&p, m, flags); err != nil {
			q.spool.Retract(tail.position)
			return 0, 0, err
		}
		bytes += uint64(m.Size())
		flags &^= spilled
	}
	next = q.shared.tail.prepare(tail.endWord, uint64(n), p.Position, p.Segment.Index, bytes, tally)
	fault.Point("tail.staged")
	return next, n, nil
}
