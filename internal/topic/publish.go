package topic

import (
	"cmp"
	"context"
	"errors"
	"math"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/wait"
)

// A publishing is one call's arguments.
type publishing struct {
	ctx      context.Context
	patience wait.Patience
	journal.Extras
}

// Publish appends one message, which is within MaxSize. If it only tries, it gives errs.Full
// rather than wait.
func (t *Topic) Publish(ctx context.Context, p wait.Patience, msg []codec.Message) error {
	return t.publish(&publishing{ctx: ctx, patience: p}, msg)
}

// PublishInPlace publishes the size bytes that fill writes. It returns fill's error, or another.
func (t *Topic) PublishInPlace(ctx context.Context, size int, fill func([]byte) error) (fillErr, err error) {
	if err := t.use(func() error { return cmp.Or(ctx.Err(), t.log.Appendable()) }); err != nil {
		return nil, err
	}
	return t.log.Fill(size, fill, func(m codec.Message, x journal.Extras) error {
		return t.publish(&publishing{ctx: ctx, Extras: x}, []codec.Message{m})
	})
}

func (t *Topic) publish(p *publishing, msg []codec.Message) error {
	if err := t.Handle.Enter(); err != nil {
		return err
	}
	done, err := false, p.ctx.Err()
	if err == nil {
		_, err = t.owner.Check(t.Handle)
	}
	if err == nil && (t.lines.IsEmpty(wait.Givers) || t.lines.MayPass(wait.Givers)) {
		done, err = t.put(p, msg)
	}
	if !done && err == nil {
		err = t.awaitRoom(p, msg)
	}
	if t.Handle.Exit(); err != nil && errors.Is(err, errs.Busy) {
		return errs.InTheWay(errs.Full)
	}
	return err
}

// A laggard is the subscriber that publishers may have to wait for, as it was at one moment.
// If there is none, its count is beyond any tail.
type laggard struct {
	place  *place
	holder mark
	count  uint64
}

func (t *Topic) findSlowest() laggard {
	slowest := laggard{count: math.MaxUint64}
	for p, holder := range subscribers(t.Handle.Block) {
		if holder.isLossy() {
			continue
		}
		if n := p.count.Load(); n < slowest.count {
			slowest = laggard{p, holder, n}
		}
	}
	return slowest
}

// findSlowestAlive is findSlowest for a caller that will not wait, and so would not
// otherwise learn of a death. It returns the count, or tail if that is lower.
func (t *Topic) findSlowestAlive(tail uint64) uint64 {
	for {
		if slowest := t.findSlowest(); slowest.count >= tail || t.Handle.Alive(slowest.holder.ref()) {
			return min(slowest.count, tail)
		}
	}
}

func (t *Topic) vacancies(tail, slowest uint64) int64 {
	if !t.isBounded() || slowest > tail {
		return math.MaxInt64
	}
	return t.Handle.Count - int64(tail-slowest)
}

func (t *Topic) awaitRoom(p *publishing, msg []codec.Message) error {
	w := t.lines.Waiter(wait.Givers, p.patience)
	defer w.Leave()
	for {
		turn, err := w.Look(p.ctx)
		if err != nil {
			return err
		}
		owner, err := t.owner.Check(t.Handle)
		if err != nil {
			return err
		}
		tail := t.log.Tail.Load()
		slowest := t.findSlowest()
		switch full := t.vacancies(tail.Count(), slowest.count) <= 0; {
		case tail&journal.Sealed != 0:
			return errs.Sealed
		case full && p.patience.Tries():
			if t.vacancies(tail.Count(), t.findSlowestAlive(tail.Count())) <= 0 {
				return errs.Full
			}
			continue
		case full && turn:
			w.Expect(&t.log.Tail.Word, uint64(tail))
			w.Expect(&slowest.place.holder, uint64(slowest.holder))
			w.Expect(&slowest.place.count, slowest.count)
			w.Watch(slowest.holder.ref())
		case turn:
			if done, err := t.put(p, msg); done || err != nil {
				return err
			}
			continue
		}
		w.Watch(owner)
		if err := w.Wait(p.ctx); err != nil {
			return err
		}
	}
}

// put publishes the message if there is room for it.
func (t *Topic) put(p *publishing, msg []codec.Message) (done bool, err error) {
	if !t.tailGuard.Grab() {
		if err := t.lock(p.ctx, t.tailGuard, p.patience); err != nil {
			return false, err
		}
	}
	tail := t.log.Tail.Load()
	vacant := t.vacancies(tail.Count(), t.shared.slowest)
	if vacant <= 0 {
		t.pace.BeforeLook(p.patience)
		t.shared.slowest = t.findSlowest().count
		vacant = t.vacancies(tail.Count(), t.shared.slowest)
		t.pace.FoundRoom(vacant, t.Handle.Count)
	}
	grew := false
	if tail&journal.Sealed != 0 {
		err = errs.Sealed
	} else if vacant > 0 {
		grew, err = t.commit(p, tail, msg)
		done = err == nil
	}
	if grew && t.isBounded() {
		t.dropOld()
	}
	if t.tailGuard.Unlock(); done && t.shared.sleepers.Load() != 0 && t.shared.sleepers.Swap(0) != 0 {
		fault.Point("topic.disarmed")
		t.lines.WakeTagged(0)
	}
	if grew {
		if !t.isBounded() {
			t.tryDropOld()
		}
		t.log.Tidy()
	}
	return done, err
}

// commit reports whether the message took a new segment or a buffer. Until one does, nothing
// would be gained by moving the head.
func (t *Topic) commit(p *publishing, tail journal.Word, msg []codec.Message) (grew bool, err error) {
	var before, after journal.Cursor
	t.log.Tail.Current(tail, &before)
	next, n, err := t.log.Stage(tail, msg, p.Extras, t.byteLimit)
	if n == 0 && err == nil {
		next, err = t.stageNearQuota(p, tail, msg)
	}
	if err != nil {
		return false, err
	}
	if !t.log.Commit(tail, next) {
		return false, errs.Sealed
	}
	t.log.Tail.Current(next, &after)
	if after.Segment == before.Segment {
		return p.Buffer != 0, nil
	}
	t.noteLandmark(&after)
	return true, nil
}

// stageNearQuota stages the message after a new look at how many bytes are kept.
func (t *Topic) stageNearQuota(p *publishing, tail journal.Word, msg []codec.Message) (journal.Word, error) {
	size := msg[0].Size()
	if err := t.makeSpace(p, size); err != nil {
		return 0, err
	}
	_, head := t.log.Head.Snapshot()
	t.byteLimit = head.Bytes + uint64(t.Handle.MaxBytes)
	next, n, err := t.log.Stage(tail, msg, p.Extras, t.byteLimit)
	if n == 0 && err == nil {
		err = errs.Because(errs.Quota, "%d more bytes would pass the topic's MaxBytes of %d", size, t.Handle.MaxBytes)
	}
	return next, err
}
