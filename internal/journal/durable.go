package journal

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/wait"
)

// Invariants of a durable log:
//   - The data file is the truth, and the control block is a cache. One sync of that
//     file puts entries, rows and checkpoints on the disk.
//   - A checkpoint has a tail that was on the disk before the checkpoint was written,
//     and a head that is past no unsettled message. It goes in the sector that the
//     last synced one is not in. So whatever a cut keeps, one checkpoint is true.
//   - A segment is reused only when the head of a synced checkpoint is past it.
//   - One handle at a time is the syncer, and the other senders wait for it. That only
//     saves syncs: a sender whose syncer is stopped syncs for itself. But only the
//     syncer writes checkpoints. If it dies, its word goes stale, and the next one
//     writes the same sector again.
//   - Of one handle's senders, only the leader syncs or waits for the syncer. That is kept
//     in the process's own memory, so a death leaves nothing of it.
//   - After a failed sync the kernel may have dropped the pages, and would report the
//     next sync as a success. So the failure stays until the log is next checked.

// diskState is what the control block knows of the disk.
type diskState struct {
	synced   atomic.Uint64 // how many messages are on it
	floor    atomic.Uint64 // the position of the last synced checkpoint's head
	syncer   atomic.Uint64 // turns << 40 | Ref
	sequence atomic.Uint64 // of that checkpoint
	failure  atomic.Uint32 // the error number of a sync
	named    atomic.Uint32 // the object's name is on it too
	tail     Cursor        // the syncer's: as of its last sync
	tailSum  uint32
}

func (d *diskState) adopt(c checkpoint) {
	d.noteTail(c.tail)
	d.synced.Store(c.tail.Count)
	d.floor.Store(c.head.Position)
	d.sequence.Store(c.sequence)
}

func (d *diskState) noteTail(c Cursor) { d.tail, d.tailSum = c, c.checksum() }

// syncedTail returns the latest tail that is known to be on the disk.
func (d *diskState) syncedTail(last checkpoint) Cursor {
	if tail := d.tail; d.tailSum == tail.checksum() && tail.Count > last.tail.Count {
		return tail
	}
	return last.tail
}

type checkpoint struct {
	sequence   uint64
	head, tail Cursor
	sealed     uint32
	sum        uint32
}

type checkpointSector struct {
	checkpoint
	_ [512 - unsafe.Sizeof(checkpoint{})]byte
}

func (j *Journal) checksum(c *checkpoint) uint32 {
	return mix(j.h.ID, c.sequence, uint64(c.head.checksum()), uint64(c.tail.checksum()), uint64(c.sealed))
}

func (j *Journal) openCheckpoints() error {
	page, err := j.spool.SecureAhead()
	j.checkpoints = (*[2]checkpointSector)(unsafe.Pointer(&page[0]))
	return err
}

func (j *Journal) writeCheckpoint(c checkpoint) {
	c.sum = j.checksum(&c)
	j.checkpoints[c.sequence%2].checkpoint = c
	fault.Point("disk.checkpointed")
}

// Failed returns the error that ended a durable log's syncs, if any has.
func (j *Journal) Failed() error {
	if j.checkpoints == nil || j.shared.disk.failure.Load() == 0 {
		return nil
	}
	return fmt.Errorf("the disk failed to sync: %w; once it is mended, close every handle on the mailbox and open it again",
		sys.ErrorFor(j.shared.disk.failure.Load()))
}

// Sync returns once every message that has been committed is on the disk, if the log is
// durable. Nothing cancels it.
func (j *Journal) Sync() error {
	if j.checkpoints == nil {
		return nil
	}
	d, count := &j.shared.disk, j.Tail.Load().Count()
	done := func() bool { return d.synced.Load() >= count }
	if !j.leader.lead(done) {
		return nil
	}
	defer j.leader.resign()
	err := j.asSyncer(wait.Unfailing, done, func() error {
		if j.Tail.Load().Count()-d.synced.Load() > 1 { // those whom the last sync let go may be about to send again
			wait.Gather(&j.Tail.Word)
		}
		return j.syncRound(false)
	})
	if err != nil && j.Failed() == nil { // the syncer is stopped, or this handle is closing
		_, err = j.syncTail()
	}
	if done() {
		return nil
	}
	return cmp.Or(j.Failed(), err)
}

// A syncLeader lets one of a handle's senders at a time sync, or wait for the syncer. The
// others wait for that one, which saves a ring for each.
type syncLeader struct{ resigned atomic.Pointer[chan struct{}] }

// lead waits to be the leader, and reports false if done holds first.
func (l *syncLeader) lead(done func() bool) bool {
	for !done() {
		if other := l.resigned.Load(); other != nil {
			<-*other
		} else if l.resigned.CompareAndSwap(nil, new(make(chan struct{}))) {
			return true
		}
	}
	return false
}

func (l *syncLeader) resign() { close(*l.resigned.Swap(nil)) }

// Checkpoint is Sync that also puts the head and a seal on the disk. It gives an error
// if another syncer is in its way for too long.
func (j *Journal) Checkpoint(p wait.Patience) error {
	if j.checkpoints == nil {
		return nil
	}
	return j.asSyncer(p, func() bool { return false }, func() error {
		d := &j.shared.disk
		if d.syncedTail(j.lastCheckpoint()).Count < j.Tail.Load().Count() {
			if err := j.syncRound(false); err != nil {
				return err
			}
		}
		if last := j.lastCheckpoint(); j.nextCheckpoint(last) == last {
			return nil
		}
		return j.syncRound(true)
	})
}

func (j *Journal) lastCheckpoint() checkpoint {
	return j.checkpoints[j.shared.disk.sequence.Load()%2].checkpoint
}

// nextCheckpoint returns last, brought up to date but for its sequence and sum.
func (j *Journal) nextCheckpoint(last checkpoint) checkpoint {
	next := last
	next.tail = j.shared.disk.syncedTail(last)
	if head, ok := j.hooks.Unsettled(); ok && head.Count > next.tail.Count {
		next.head, next.head.Tally = next.tail, head.Tally
	} else if ok && head.Count > last.head.Count {
		next.head = head
	}
	if w := j.Tail.Load(); w&Sealed != 0 && w.Count() == next.tail.Count {
		next.sealed = 1
	}
	return next
}

// checkpointEvery is how far the head or the tail may get past a checkpoint's before
// the next sync writes another, which costs it one more page.
const checkpointEvery = 4 * spool.SegmentSize

// syncRound syncs once, as the syncer.
func (j *Journal) syncRound(withCheckpoint bool) error {
	d, last := &j.shared.disk, j.lastCheckpoint()
	_, head := j.Head.Snapshot()
	next := last
	if withCheckpoint || head.Position-last.head.Position >= checkpointEvery || d.syncedTail(last).Position-last.tail.Position >= checkpointEvery {
		next = j.nextCheckpoint(last)
	}
	if next != last {
		next.sequence++
		j.writeCheckpoint(next)
	}
	tail, err := j.syncTail()
	if err == nil {
		d.noteTail(tail)
		d.sequence.Store(next.sequence)
		d.floor.Store(next.head.Position)
		fault.Point("disk.noted")
	}
	return err
}

// syncTail syncs the file, and returns a tail that is then on the disk.
func (j *Journal) syncTail() (Cursor, error) {
	j.syncing.Lock() // since the kernel reports a failure only once for each open file
	defer j.syncing.Unlock()
	d := &j.shared.disk
	_, tail := j.Tail.Snapshot()
	_ = j.syncData() // Failed has the error
	fault.Point("disk.synced")
	if err := j.Failed(); err != nil {
		return tail, err
	}
	for old := d.synced.Load(); old < tail.Count && !d.synced.CompareAndSwap(old, tail.Count); old = d.synced.Load() {
	}
	return tail, nil
}

func (j *Journal) syncData() error {
	err := j.h.Data.Sync()
	if err != nil && j.checkpoints != nil {
		j.shared.disk.failure.CompareAndSwap(0, sys.NumberOf(err))
	}
	return err
}

const (
	// SyncTag is the tag of those who wait for the syncer. No call has it as its id.
	SyncTag = 1<<63 | 1
	// syncerPatience is how long they wait, unless they are Patient.
	syncerPatience = time.Second
)

// asSyncer runs work as the syncer, unless done holds first.
func (j *Journal) asSyncer(p wait.Patience, done func() bool, work func() error) error {
	d, ctx := &j.shared.disk, context.Background()
	w := j.h.Lines.Waiter(wait.Unordered, p)
	w.Tag, w.Outlives = SyncTag, true
	defer w.Leave()
	for {
		_, err := w.Look(ctx)
		word := d.syncer.Load()
		switch syncer := block.RefIn(word); {
		case done() || j.Failed() != nil:
			return j.Failed()
		case !j.h.Attached(syncer):
			turn := word - uint64(syncer) + 1<<block.RefBits
			if !d.syncer.CompareAndSwap(word, turn|uint64(j.h.Ref)) {
				continue
			}
			fault.Point("disk.claimed")
			w.Leave()
			err = work()
			d.syncer.Store(turn)
			fault.Point("disk.released")
			j.h.Lines.WakeTagged(SyncTag)
			return err
		case err != nil:
			return err
		case ctx.Done() == nil && p == wait.Unfailing:
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, syncerPatience)
			defer cancel()
		}
		w.Expect(&d.syncer, word)
		w.Watch(block.RefIn(word))
		if err := w.Wait(ctx); err != nil {
			return err
		}
	}
}
