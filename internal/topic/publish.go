package topic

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
	if err == nil && t.lines.MayPass(wait.Givers) {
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

// findSlowest returns the place of the subscriber that publishers may have to wait for,
// and its count. With no such subscriber the count is tail.
func (t *Topic) findSlowest(tail uint64) (slowest *place, count uint64) {
	count = tail
	for p := range subscribers(t.Handle.Block) {
		if p.isLossy() {
			continue
		}
		if n := p.count.Load(); n < count {
			slowest, count = p, n
		}
	}
	return slowest, count
}

// findSlowestAlive is findSlowest for a caller that will not wait, and so would not
// otherwise learn of a death.
func (t *Topic) findSlowestAlive(tail uint64) uint64 {
	for {
		if p, count := t.findSlowest(tail); p == nil || t.Handle.Alive(block.RefIn(p.holder.Load())) {
			return count
		}
	}
}

func (t *Topic) vacancies(tail, slowest uint64) int64 {
	if t.Handle.Count == Unbounded {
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
		slowest, count := t.findSlowest(tail.Count())
		switch full := t.vacancies(tail.Count(), count) <= 0; {
		case tail&journal.Sealed != 0:
			return errs.Sealed
		case full && p.patience.Tries():
			if t.vacancies(tail.Count(), t.findSlowestAlive(tail.Count())) <= 0 {
				return errs.Full
			}
			continue
		case full && turn:
			holder := block.RefIn(slowest.holder.Load())
			w.Expect(&t.log.Tail.Word, uint64(tail))
			w.Expect(&slowest.count, count)
			w.Watch(holder)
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
	if !t.guard.Grab() {
		if err := t.lock(p.ctx, p.patience); err != nil {
			return false, err
		}
	}
	tail := t.log.Tail.Load()
	vacant := t.vacancies(tail.Count(), t.shared.slowest)
	if vacant <= 0 {
		t.pace.BeforeLook(p.patience)
		_, t.shared.slowest = t.findSlowest(tail.Count())
		if vacant = t.vacancies(tail.Count(), t.shared.slowest); t.Handle.Count >= 4*wait.Trickle {
			t.pace.Found(vacant)
		}
	}
	if tail&journal.Sealed != 0 {
		err = errs.Sealed
	} else if vacant > 0 {
		err = t.commit(p, tail, msg)
		done = err == nil
	}
	if t.guard.Unlock(); done && t.shared.sleepers.Load() != 0 && t.shared.sleepers.Swap(0) != 0 {
		fault.Point("topic.disarmed")
		t.lines.WakeTagged(0)
	}
	return done, err
}

func (t *Topic) commit(p *publishing, tail journal.Word, msg []codec.Message) error {
	var head, before journal.Cursor
	t.log.Head.Current(t.log.Head.Load(), &head)
	t.log.Tail.Current(tail, &before)
	next, n, err := t.log.Stage(tail, msg, p.Extras, head.Bytes+uint64(t.Handle.MaxBytes))
	if n == 0 && err == nil {
		next, err = t.stageNearQuota(p, tail, msg)
	}
	if err != nil {
		return err
	}
	if !t.log.Commit(tail, next) {
		return errs.Sealed
	}
	// Moving the head frees nothing until it leaves a segment or a buffer.
	var after journal.Cursor
	if t.log.Tail.Current(next, &after); after.Segment != before.Segment || p.Buffer != 0 {
		t.dropOld()
	}
	return nil
}

// stageNearQuota makes room by dropping what is kept only for replay and for lossy
// subscribers. If even that is too little, it drops nothing.
func (t *Topic) stageNearQuota(p *publishing, tail journal.Word, msg []codec.Message) (journal.Word, error) {
	_, end := t.log.Tail.Snapshot()
	w, head := t.log.Head.Snapshot()
	size, needed := msg[0].Size(), t.findSlowestAlive(end.Count)
	fits := func() bool { return int64(end.Bytes-head.Bytes)+int64(size) <= t.Handle.MaxBytes }
	for !fits() && head.Count < needed && t.skipTo(&t.reader, &head, head.Count+1) == nil {
	}
	if fits() && head.Count <= needed {
		t.log.MoveHead(w, &head)
		if next, n, err := t.log.Stage(tail, msg, p.Extras, head.Bytes+uint64(t.Handle.MaxBytes)); n > 0 || err != nil {
			return next, err
		}
	}
	return 0, errs.Because(errs.Quota, "%d more bytes would pass the topic's MaxBytes of %d", size, t.Handle.MaxBytes)
}

// dropOld moves the head past the messages that nobody can ask for.
func (t *Topic) dropOld() {
	tail := t.log.Tail.Load().Count()
	keep := tail - min(tail, uint64(t.Handle.Count))
	if t.Handle.Count == Unbounded {
		keep = t.findSlowestAlive(tail)
	}
	w, head := t.log.Head.Snapshot()
	if head.Count < keep && t.skipTo(&t.reader, &head, keep) == nil && head.Count == keep {
		t.log.MoveHead(w, &head)
	}
}

func (t *Topic) dropWhenIdle() {
	if t.lock(context.Background(), wait.Instant) == nil {
		t.dropOld()
		t.guard.Unlock()
	}
}

// skipTo moves c on to the message with the given number. It goes further if damage hides that one.
func (t *Topic) skipTo(r *journal.Reader, c *journal.Cursor, number uint64) error {
	for m := (journal.Message{}); c.Count < number; {
		if err := r.Read(c, journal.Skip, &m); errors.Is(err, errs.Corrupt) {
			t.log.SkipDamage(c)
		} else if err != nil {
			return err
		}
	}
	return nil
}
