package topic

import (
	"context"
	"errors"
	"slices"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/wait"
)

// The head moves with one commit, so a death leaves it where it was or where it was going.

// makeSpace drops what is kept only for replay and for lossy subscribers, until MaxBytes
// allows size more bytes. If even that is too little, it drops nothing. The caller has the
// tail guard.
func (t *Topic) makeSpace(p *publishing, size int) error {
	_, tail := t.log.Tail.Snapshot()
	w, head := t.log.Head.Snapshot()
	fits := func() bool { return int64(tail.Bytes-head.Bytes)+int64(size) <= t.Handle.MaxBytes }
	if fits() {
		return nil
	}
	if !t.isBounded() {
		if err := t.lock(p.ctx, t.headGuard, p.patience); err != nil {
			return err
		}
		defer t.headGuard.Unlock()
		w, head = t.log.Head.Snapshot()
	}
	needed := t.findSlowestAlive(tail.Count)
	for !fits() && head.Count < needed {
		if err := t.skipTo(&t.reader, &head, head.Count+1); err != nil {
			return err
		}
	}
	if fits() && head.Count <= needed {
		t.log.MoveHead(w, &head)
	}
	return nil
}

// dropOld moves the head past the messages that nobody can ask for. The caller has the head guard.
func (t *Topic) dropOld() {
	tail := t.log.Tail.Load().Count()
	keep := lastOf(tail, uint64(t.Handle.Count))
	if !t.isBounded() {
		keep = t.findSlowestAlive(tail)
	}
	w, head := t.log.Head.Snapshot()
	if t.jump(&head, keep) || t.skipTo(&t.reader, &head, keep) == nil {
		if head.Count > w.Count() && head.Count <= keep {
			t.log.MoveHead(w, &head)
		}
	}
}

// A publisher remembers where the tail was each time that it began a segment. The head can
// later jump to such a landmark, and need not read every entry on the way.

// mostLandmarks bounds their memory, and the cost of forgetting one.
const mostLandmarks = 256

// noteLandmark is only for a topic on which the tail guard is the head's, and where the head
// frees nothing but segments.
func (t *Topic) noteLandmark(c *journal.Cursor) {
	if t.isBounded() && !t.Handle.Uses(block.ByReference) && len(t.landmarks) < mostLandmarks {
		t.landmarks = append(t.landmarks, *c)
	}
}

// jump moves head to the last landmark that is not past keep. It reports whether the message
// keep begins in that same segment, so that going further would free nothing.
func (t *Topic) jump(head *journal.Cursor, keep uint64) bool {
	passed := 0
	for ; passed < len(t.landmarks) && t.landmarks[passed].Count <= keep; passed++ {
		if t.landmarks[passed].Count > head.Count {
			*head = t.landmarks[passed]
		}
	}
	t.landmarks = slices.Delete(t.landmarks, 0, passed)
	return len(t.landmarks) > 0 && t.landmarks[0].Position/spool.SegmentSize == head.Position/spool.SegmentSize+1
}

// lastOf returns the number of the first of the last n messages.
func lastOf(tail, n uint64) uint64 { return tail - min(tail, n) }

// tryDropOld is dropOld, unless a live process has the head guard.
func (t *Topic) tryDropOld() {
	if t.bystander || t.Handle.Alive(t.headGuard.Holder()) {
		return
	}
	if t.lock(context.Background(), t.headGuard, wait.Instant) == nil {
		t.dropOld()
		t.headGuard.Unlock()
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
