package journal

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/wait"
)

// A power cut keeps any subset of the sectors that were written since the last sync, and
// a restored snapshot looks the same. So whoever first opens a persistent log checks it.
// The usual log is in order, which is seen with no guard and in constant time. Any other
// is mended under both guards. Each step can be taken again, so a death or another cut
// on the way leaves the rest to the next opener.
//
// A cut can also leave a log that is in order, with pieces of lost messages beyond its
// tail. After a second cut those could pass for later ones. So the control block says in
// which boot, and in which file, the log was last used. If either has changed, the
// opener erases what lies beyond the tail. It also notes the tail as the restart. A reader
// that has counted its way there goes on from that place, even if it came by entries
// that a killed sender left, and that a lost send had overwritten.

// checkPatience is how long check waits for the guards. Only another opener that is
// mending, or a process that is stopped, holds them for long.
const checkPatience = 30 * time.Second

// check mends a persistent log, unless another live handle has checked it.
func (j *Journal) check() error {
	switch {
	case j.checkedByAnother():
	case !j.inOrder():
		if err := j.underGuards(wait.Patient, j.mend); err != nil {
			return err
		}
	case j.shared.incarnation.Load() != j.h.Data.Incarnation():
		_ = j.underGuards(wait.Brief, j.forgetLost) // the log can be used as it is
	}
	if d := &j.shared.disk; j.checkpoints != nil && d.named.Load() == 0 {
		if err := j.h.Bell.Root.Sync(); err != nil {
			return err
		}
		d.named.Store(1)
	}
	if restart := j.shared.restart; j.shared.restartSum == restart.checksum() && restart.Count <= j.Tail.Load().Count() {
		j.restart = restart
	}
	j.h.SwapRole(j.h.Ref, 0, block.Checked)
	return j.shared.checkEnds()
}

// underGuards runs mend, unless another handle has checked the log by then. It leaves the
// repair after a holder's death to the next holder, since that trusts the ends.
func (j *Journal) underGuards(p wait.Patience, mend func() error) error {
	ctx, cancel := context.WithTimeout(context.Background(), checkPatience)
	defer cancel()
	for _, g := range []*wait.Guard{j.h.Lines.Guard(0), j.h.Lines.Guard(1)} {
		if _, err := g.Lock(ctx, p); err != nil {
			return fmt.Errorf("it needs repair, and another process is in the way: %w", err)
		}
		defer g.LetGo()
	}
	if j.checkedByAnother() {
		return nil
	}
	return mend()
}

func (j *Journal) checkedByAnother() bool {
	for r := range j.h.Refs {
		if j.h.Attached(r) && j.h.Role(r)&block.Checked != 0 && j.h.Living(j.h.Bell.Root, r) {
			return true
		}
	}
	return false
}

func (j *Journal) inOrder() bool {
	w, tail := j.Tail.Snapshot()
	if j.shared.checkEnds() != nil || !j.spool.Whole() || !j.spool.Holds(tail.Position, tail.Segment) {
		return false
	}
	if j.checkpoints == nil {
		return true
	}
	d := &j.shared.disk
	last, err := j.newestCheckpoint()
	return err == nil && d.failure.Load() == 0 && d.sequence.Load() == last.sequence && d.floor.Load() == last.head.Position &&
		tail == last.tail && d.syncedTail(last) == tail && d.synced.Load() == tail.Count && (w&Sealed != 0) == (last.sealed != 0) &&
		block.RefIn(d.syncer.Load()) == 0 &&
		j.headHolds(last, tail) && j.readForward(tail, tail.Count+1) == tail
}

// headHolds reports whether the head of a durable log, and its user's loans, have survived.
// A cursor that passes its own check may still be one from before an earlier cut.
func (j *Journal) headHolds(last checkpoint, tail Cursor) bool {
	head, sound := j.Head.check()
	switch r := j.Reader(); {
	case !sound || head.Count < last.head.Count || head.Count > tail.Count || !j.hooks.Intact(last.head.Count):
		return false
	case head.Count == tail.Count:
		return head.Position == tail.Position && head.Segment == tail.Segment
	default:
		return head.Position < tail.Position && j.spool.Holds(head.Position, head.Segment) && r.Read(&head, Skip, &Message{}) == nil
	}
}

func (j *Journal) mend() error {
	if j.checkpoints != nil {
		return j.recoverDurable()
	}
	tail, sound := j.Tail.check()
	head, found := j.findHead()
	if !sound || !found {
		return j.shared.checkEnds()
	}
	if head.Count > tail.Count { // it has taken messages that the tail has forgotten
		tail, tail.Tally = head, 0
	}
	if err := j.mendSpool(tail); err != nil {
		return err
	}
	j.Tail.set(tail)
	j.Head.set(head)
	fault.Point("log.mended")
	_ = j.forgetLost() // on a full disk, the log must still be there to drain
	return nil
}

// forgetLost erases all that a cut may have left of messages which the log no longer has,
// and syncs, so that no later cut brings it back. The ends must be sound.
func (j *Journal) forgetLost() error {
	_, head := j.Head.Snapshot()
	_, tail := j.Tail.Snapshot()
	j.Head.set(head) // over the spare cursor
	j.shared.restart, j.shared.restartSum = tail, tail.checksum()
	if j.Retract(); j.hooks.Mended != nil {
		j.hooks.Mended(false)
	}
	if err := j.spool.Erase(tail.Position, tail.Segment); err != nil {
		return err
	}
	if err := j.syncData(); err != nil {
		return err
	}
	if err := j.h.File.Sync(); err != nil {
		return err
	}
	j.shared.incarnation.Store(j.h.Data.Incarnation())
	return nil
}

// mendSpool makes the spool whole, and fit to be appended to at tail.
func (j *Journal) mendSpool(tail Cursor) error {
	if err := j.spool.Mend(tail.Segment); err != nil {
		return err
	}
	return j.spool.Restamp(tail.Position, tail.Segment)
}

// tornDistance is how many messages apart the head's word and its cursors may be found.
const tornDistance = 1 << 22

// findHead returns the head, even if a cut has torn it: its word and its cursors lie in
// different sectors. Then both cursors fit some count, which damage would not let them.
func (j *Journal) findHead() (Cursor, bool) {
	head, sound := j.Head.check()
	if sound || j.Head.Load()&Sealed != 0 {
		return head, sound
	}
	var found []Cursor
	for _, stored := range j.Head.cursors {
		var c Cursor
		fits := func(count uint64) bool {
			stored.load(count, &c)
			return c.checksum() == stored.sum
		}
		ok := stored == storedCursor{} // a new log has used only one
		for distance := uint64(0); !ok && distance < tornDistance; distance++ {
			ok = fits(head.Count+distance) || distance <= head.Count && fits(head.Count-distance) || distance == 0 && fits(0)
		}
		if !ok {
			return head, false
		}
		if c.Segment != 0 {
			found = append(found, c)
		}
	}
	if len(found) == 0 {
		return head, false
	}
	// The later one may only have been prepared, unless the word has reached it.
	slices.SortFunc(found, func(a, b Cursor) int { return cmp.Compare(a.Count, b.Count) })
	if later := found[len(found)-1]; later.Count <= head.Count {
		return later, true
	}
	return found[0], true
}

func (j *Journal) newestCheckpoint() (newest checkpoint, err error) {
	for i := range j.checkpoints {
		if c := j.checkpoints[i].checkpoint; c.sum == j.checksum(&c) && c.sequence > newest.sequence {
			newest = c
		}
	}
	if newest.sequence == 0 {
		err = errs.Because(errs.Corrupt, "data file has no checkpoint")
	}
	return newest, err
}

// recoverDurable makes the control block agree with the data file, and syncs both.
func (j *Journal) recoverDurable() error {
	d := &j.shared.disk
	last, err := j.newestCheckpoint()
	if err != nil {
		return err
	}
	d.syncer.Store(uint64(j.h.Ref)) // so the log is not in order until all of this is done
	defer j.h.Lines.WakeTagged(SyncTag)
	tail, most := d.syncedTail(last), uint64(math.MaxUint64)
	cached, sound := j.Tail.check()
	sealed := last.sealed != 0 || sound && j.Tail.Load()&Sealed != 0
	if last.sealed != 0 {
		most = tail.Count
	} else if sealed { // a send that lost the race with the seal has left its entry
		most = cached.Count
	}
	if err := j.mendSpool(tail); err != nil {
		return err
	}
	tail = j.readForward(tail, most)
	rewound := !j.headHolds(last, tail)
	if !sound {
		j.Tail.Word.And(^uint64(Sealed | Offered))
	}
	j.Tail.set(tail)
	if sealed {
		j.Seal()
	}
	if rewound {
		j.Head.Word.And(^uint64(Sealed | Offered))
		j.Head.set(last.head)
		j.hooks.Mended(true)
	}
	d.floor.Store(min(d.floor.Load(), last.head.Position))
	fault.Point("log.recovered")

	// What was read forward may be only in memory, and so may the checkpoint. The control
	// block that is on the disk may describe messages that are now lost.
	if err := j.forgetLost(); err != nil {
		return err
	}
	last.tail = tail
	d.adopt(last)
	d.failure.Store(0)
	d.syncer.Store(0)
	return nil
}

// readForward returns the end of the unbroken run of whole messages that begins at c, up
// to the message numbered most.
func (j *Journal) readForward(c Cursor, most uint64) Cursor {
	r := j.Reader()
	for m := (Message{}); c.Count < most; {
		next := c
		if r.Read(&next, Copy, &m) != nil {
			break
		}
		e, _ := entryIn(&r.segment, c.Position)
		if e.link != uint16(c.Tally) || !j.spool.Rewrite(spool.Place{Position: c.Position, Segment: r.segment}, int(next.Position-c.Position)) {
			break
		}
		c, c.Tally = next, uint64(e.sum)
	}
	return c
}
