package queue

import (
	"cmp"
	"context"
	"errors"
	"math"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/wait"
)

// A sender that dies holding the tail guard may leave something staged beyond the tail,
// which the next sender gives back, and an offer, which the next sender or receiver
// withdraws.

// A Sending is how one call sends.
type Sending struct {
	Ctx      context.Context
	Patience wait.Patience
	// Unsynced leaves out the sync of a durable mailbox: a call needs none, and a batch has EndBatch.
	Unsynced bool
	journal.Extras
}

// Send sends the first of the messages, which are within MaxSize, and as many more as go in the
// same commit. It returns how many went. If it only tries, it gives errs.Full rather than wait.
func (q *Queue) Send(s *Sending, msgs []codec.Message) (sent int, err error) {
	if err := q.Handle.Enter(); err != nil {
		return 0, err
	}
	if err = s.Ctx.Err(); err == nil && (q.durable || q.loanCount().open() > 0 || !q.owner.Unchanged()) {
		err = q.prepareToSend(s, len(msgs))
	}
	switch {
	case err != nil:
	case q.capacity == Rendezvous:
		sent, err = q.offer(s, msgs[:1])
	case q.lines.IsEmpty(wait.Givers) || q.lines.MayPass(wait.Givers) || q.hasSurplusRoom(len(msgs)):
		sent, err = q.put(s, msgs)
	}
	if sent == 0 && err == nil {
		sent, err = q.awaitRoom(s, msgs)
	}
	if q.durable && sent > 0 && !s.Unsynced {
		err = q.log.Sync()
	}
	if q.Handle.Exit(); err != nil && errors.Is(err, errs.Busy) {
		err = errs.InTheWay(errs.Full)
	}
	return sent, err
}

// prepareToSend says why nothing can be sent. It also recalls the loans of ended holders, if those
// could leave no room for n messages.
func (q *Queue) prepareToSend(s *Sending, n int) error {
	if _, err := q.owner.Check(q.Handle); err != nil || q.capacity == Rendezvous {
		return err
	}
	if err := q.log.Failed(); err != nil {
		return err
	}
	if loans := q.loanCount(); loans.open() > 0 && q.vacancies(q.log.Tail.Load(), q.log.Head.Load().Count(), 0) < int64(loans.open()+n) {
		return q.recall(s.Ctx, s.Patience)
	}
	return nil
}

// BeginBatch makes sure that EndBatch can sync, even if the handle is closed meanwhile.
// If it returns nil, EndBatch must follow.
func (q *Queue) BeginBatch() error {
	if q.durable {
		return q.Handle.Hold()
	}
	err := q.Handle.Enter() // so that even an empty batch says that the handle is closed
	if err == nil {
		q.Handle.Exit()
	}
	return err
}

// EndBatch returns once the messages that were sent are on the disk, if the mailbox is durable.
func (q *Queue) EndBatch(sent int) error {
	if q.durable {
		defer q.Handle.Release()
	}
	if sent == 0 {
		return nil
	}
	return q.log.Sync()
}

// SendInPlace sends the size bytes that fill writes. It returns fill's error, or another.
func (q *Queue) SendInPlace(ctx context.Context, size int, fill func([]byte) error) (fillErr, err error) {
	if err := q.use(func() error { return cmp.Or(ctx.Err(), q.log.Appendable()) }); err != nil {
		return nil, err
	}
	return q.log.Fill(size, fill, func(m codec.Message, x journal.Extras) error {
		_, err := q.Send(&Sending{Ctx: ctx, Extras: x}, []codec.Message{m})
		return err
	})
}

func (q *Queue) vacancies(tail journal.Word, head uint64, loans loanCount) int64 {
	if q.capacity == Unbounded {
		return math.MaxInt64
	}
	return q.capacity - max(int64(tail.Count()-head), 0) - int64(loans.returned())
}

func (q *Queue) vacanciesNow() int64 {
	return q.vacancies(q.log.Tail.Load(), q.log.Head.Load().Count(), q.loanCount())
}

func (q *Queue) hasSurplusRoom(n int) bool {
	return q.lines.HasSurplus(wait.Givers, q.vacanciesNow()-int64(n))
}

func (q *Queue) awaitRoom(s *Sending, msgs []codec.Message) (n int, err error) {
	w := q.lines.Waiter(wait.Givers, s.Patience)
	for n == 0 && err == nil {
		n, err = q.pollRoom(s, &w, msgs)
	}
	switch {
	case !w.Noticed():
	case err != nil:
		w.Leave()
	default:
		if w.Pass(); q.vacanciesNow() > 0 {
			q.lines.Wake(wait.Givers)
		}
	}
	return n, err
}

// pollRoom is one round of the wait for room.
func (q *Queue) pollRoom(s *Sending, w *wait.Waiter, msgs []codec.Message) (int, error) {
	turn, err := w.Look(s.Ctx)
	if err != nil {
		return 0, err
	}
	owner, err := q.owner.Check(q.Handle)
	if err != nil {
		return 0, err
	}
	tail, head, loans := q.log.Tail.Load(), q.log.Head.Load(), q.loanCount()
	switch full := q.vacancies(tail, head.Count(), loans) <= 0; {
	case tail&journal.Sealed != 0:
		return 0, errs.Sealed
	case full && s.Patience.Tries():
		return 0, errs.Full
	case full && turn:
		w.Expect(&q.log.Tail.Word, uint64(tail))
		w.Expect(&q.log.Head.Word, uint64(head))
		w.Expect(&q.shared.loans, uint64(loans))
	case turn || !w.Joined() && q.hasSurplusRoom(len(msgs)):
		return q.put(s, msgs)
	}
	w.Watch(owner)
	return 0, w.Wait(s.Ctx)
}

func (q *Queue) lockTail(s *Sending) error {
	repair, err := q.tailGuard.Lock(s.Ctx, s.Patience)
	if repair {
		q.withdraw()
		q.log.Retract()
		fault.Point("tail.repaired")
	}
	return err
}

// put sends what there is room for, up to one commit's worth, which may be nothing.
func (q *Queue) put(s *Sending, msgs []codec.Message) (n int, err error) {
	if !q.tailGuard.GrabAlone() {
		if err := q.lockTail(s); err != nil {
			return 0, err
		}
	}
	tail, loans := q.log.Tail.Load(), q.loanCount()
	// The head only moves on, so an old reading of it errs on the safe side.
	vacant := q.vacancies(tail, q.headSeen.Count, loans)
	if vacant < int64(len(msgs)) {
		vacant = q.lookAtHead(s, tail, loans)
	}
	switch {
	case tail&journal.Sealed != 0:
		err = errs.Sealed
	case vacant > 0:
		n, err = q.commit(s, tail, msgs[:min(int64(len(msgs)), vacant)])
	case q.Handle.Has(block.Overwrite):
		n, err = q.overwrite(s, tail, msgs[:1])
	}
	if q.tailGuard.Unlock(); n > 0 {
		q.lines.Wake(wait.Takers)
	}
	return n, err
}

func (q *Queue) lookAtHead(s *Sending, tail journal.Word, loans loanCount) (vacant int64) {
	q.sendPace.BeforeLook(s.Patience)
	q.headSeen.Count = q.log.Head.Load().Count()
	vacant = q.vacancies(tail, q.headSeen.Count, loans)
	q.sendPace.FoundRoom(vacant, q.capacity)
	return vacant
}

// overwrite commits first and drops after, so a send that fails drops nothing.
// If it dies in between, the repair of the head guard does the dropping.
func (q *Queue) overwrite(s *Sending, tail journal.Word, msgs []codec.Message) (int, error) {
	if err := q.lockHead(s.Ctx, s.Patience); err != nil {
		return 0, err
	}
	defer q.headGuard.Unlock()
	n, err := q.commit(s, tail, msgs)
	q.dropExcess()
	return n, err
}

func (q *Queue) commit(s *Sending, tail journal.Word, msgs []codec.Message) (int, error) {
	next, n, err := q.log.Stage(tail, msgs, s.Extras, q.headSeen.Bytes+uint64(q.Handle.MaxBytes))
	if n == 0 && err == nil {
		next, n, err = q.stageNearQuota(s, tail, msgs)
	}
	if err == nil && !q.log.Commit(tail, next) {
		return 0, errs.Sealed
	}
	return n, err
}

// stageNearQuota stages at least one message, after a new look at how many bytes are queued.
func (q *Queue) stageNearQuota(s *Sending, tail journal.Word, msgs []codec.Message) (journal.Word, int, error) {
	_, q.headSeen = q.log.Head.Snapshot()
	limit := q.headSeen.Bytes + uint64(q.Handle.MaxBytes)
	if q.Handle.Has(block.Overwrite) && q.vacancies(tail, q.headSeen.Count, 0) <= 0 {
		limit += uint64(q.log.SizeAt(q.headSeen)) // which is about to be dropped
	}
	next, n, err := q.log.Stage(tail, msgs, s.Extras, limit)
	if n == 0 && err == nil {
		err = errs.Because(errs.Quota, "%d more bytes would pass the mailbox's MaxBytes of %d", msgs[0].Size(), q.Handle.MaxBytes)
	}
	return next, n, err
}
