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

// checkPatience is how long check waits for the guards. Only another opener that is
// mending, or a process that is stopped, holds them for long.
const checkPatience = 30 * time.Second

// check mends a persistent log, unless another live handle has checked it.
func (j *Journal) check() error {
	if !j.checkedByAnother() && !j.inOrder() {
		if err := j.mendUnderGuards(); err != nil {
			return err
		}
	}
	if d := &j.shared.disk; j.checkpoints != nil && d.named.Load() == 0 {
		if err := j.h.Bell.Root.Sync(); err != nil {
			return err
		}
		d.named.Store(1)
	}
	j.h.SwapRole(j.h.Ref, 0, block.Checked)
	return j.shared.checkEnds()
}

// mendUnderGuards leaves the repair after a holder's death to the next holder, since
// that trusts the ends.
func (j *Journal) mendUnderGuards() error {
	ctx, cancel := context.WithTimeout(context.Background(), checkPatience)
	defer cancel()
	for _, g := range []*wait.Guard{j.h.Lines.Guard(0), j.h.Lines.Guard(1)} {
		if _, err := g.Lock(ctx, wait.Patient); err != nil {
			return fmt.Errorf("it needs repair, and another process is in the way: %w", err)
		}
		defer g.LetGo()
	}
	if j.checkedByAnother() {
		return nil
	}
	return j.mend()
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
		j.Head.Load().Count() >= last.head.Count && j.hooks.Intact(last.head.Count) && j.readForward(tail, tail.Count+1) == tail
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
	j.Retract()
	if j.hooks.Mended != nil {
		j.hooks.Mended(false)
	}
	fault.Point("log.mended")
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
		found = append(found, c)
	}
	head = slices.MaxFunc(found, func(a, b Cursor) int { return cmp.Or(cmp.Compare(a.Count, b.Count), cmp.Compare(a.Segment, b.Segment)) })
	return head, head.Segment != 0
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
	head, sound := j.Head.check()
	rewound := !sound || head.Count < last.head.Count || head.Count > tail.Count || !j.hooks.Intact(last.head.Count)
	if rewound {
		head = last.head
	}
	j.Tail.Word.And(^uint64(Sealed | Offered))
	j.Head.Word.And(^uint64(Sealed | Offered))
	j.Tail.set(tail)
	if sealed {
		j.Seal()
	}
	if rewound {
		j.Head.set(head)
	}
	j.Retract()
	j.hooks.Mended(rewound)
	fault.Point("log.recovered")

	// The messages that were read forward may be only in memory, and so may the checkpoint.
	if err := j.h.Data.Sync(); err != nil {
		return err
	}
	last.sequence++
	if last.tail = tail; sealed {
		last.sealed = 1
	}
	j.writeCheckpoint(last)
	if err := j.h.Data.Sync(); err != nil {
		return err
	}
	d.adopt(last)
	d.syncer.Store(0)
	d.failure.Store(0)
	// The control block that is on the disk may describe messages that are now lost.
	return j.h.File.Sync()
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
