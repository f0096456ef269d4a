// Package journal is the log of messages under a mailbox or a topic: it appends
// entries, reads them at a cursor, pins them, syncs them and recovers them. What an
// entry means, and who may append or read, is up to its user.
//
// Invariants:
//   - Every message has an entry in one log, in the spool. The entry holds its
//     bytes, or names the frame that carries them through the pipe, or the buffer in
//     which they lie. So the log alone gives the order.
//   - One appender at a time works at the tail, and one reader at a time moves the
//     head. The user sees to that, with guards.
//   - Each end is one word, which counts messages and selects one of two cursors.
//     Its mover prepares the other cursor and then changes the word. That store is
//     the commit: a death before it leaves no trace that matters, and a death after
//     it loses nothing but a ring.
package journal

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/buffers"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/spool"
)

// shared is the journal's part of the body of a control block. The blanks are its user's.
type shared struct {
	// The first words change seldom, so both sides can keep them in their caches. They
	// come first because Go checks a pointer for nil by reading the byte it points to.
	_          [8]byte
	pipeReady  atomic.Uint64 // an owner has the pipe open, so it will keep its contents
	_          [112]byte
	tail, head End
	frames     uint32 // the last frame number; the appender's
	_          [124]byte
	ahead      aheadState
	_          [112]byte
	spool      spool.Shared
	_          [108]byte
	disk       diskState
	// These are as of when a persistent log last erased what was lost: see check.go.
	incarnation atomic.Uint64
	restart     Cursor // the tail
	restartSum  uint32
}

// Hooks are what a journal asks its user. Any may be nil.
type Hooks struct {
	// CallOpen reports whether a call's reply may still be written or read.
	CallOpen func(call uint64) bool
	// Reading reports whether a reader that the head has passed still needs a message's buffer.
	Reading func(number uint64) bool
	// Copying is the same for the segment of the log that begins at a position.
	Copying func(position uint64) bool
	// Unsettled returns the oldest message that may have to be delivered again after a
	// power cut, or false if it cannot tell just now.
	Unsettled func() (Cursor, bool)
	// Idle is called before space is given back, and may move the head.
	Idle func()
	// Intact reports whether what the user knows of the messages before the head, none of
	// them before the given number, has survived a power cut. It is for a durable log.
	Intact func(from uint64) bool
	// Mended is called, under both guards, when Open has put the log in order. If rewound
	// is set, the head has gone back, and the user must forget the messages before it.
	Mended func(rewound bool)
}

// A Journal is one handle's view of a log.
type Journal struct {
	Tail, Head *End

	h          *object.Handle
	shared     *shared
	hooks      Hooks
	spool      *spool.Spool
	buffers    *buffers.Buffers // or nil
	id         uint64
	largest    uint32 // the size of a message
	bufferMask uint16 // all ones if there are buffers
	checked    bool   // messages have checksums
	restart    Cursor // the shared one, if it is sound

	appending spool.Segment // the appender's, like the next two
	packet    []byte
	pipeFull  pipeFull

	checkpoints *[2]checkpointSector // of a durable log
	leader      syncLeader
	syncing     sync.Mutex
	tidying     atomic.Bool
}

// Ends returns the ends of the log in b, for one who only looks.
func Ends(b *block.Block) (head, tail *End, err error) {
	s := block.Body[shared](b)
	return &s.head, &s.tail, s.checkEnds()
}

func (s *shared) checkEnds() error {
	head, headSound := s.head.check()
	tail, tailSound := s.tail.check()
	if !headSound || !tailSound || head.Count > tail.Count {
		return errs.Because(errs.Corrupt, "control file fails the check of its queue")
	}
	return nil
}

// Format lays out the log of an object that is being made.
func Format(h *object.Handle) error {
	err := spool.Format(h, &block.Body[shared](h.Block).spool)
	if err == nil && h.Uses(block.ByReference) {
		err = buffers.Format(h)
	}
	if err != nil {
		return err
	}
	var j Journal
	if err := j.open(h, Hooks{}); err != nil {
		return err
	}
	defer j.unmap()
	seg, err := j.spool.Claim(spool.Log(0))
	if err != nil {
		return err
	}
	start := Cursor{Segment: seg.Index}
	j.Tail.set(start)
	j.Head.set(start)
	if j.checked {
		j.shared.incarnation.Store(h.Data.Incarnation())
	}
	if j.checkpoints != nil {
		first := checkpoint{sequence: 1, head: start, tail: start}
		j.writeCheckpoint(first)
		j.shared.disk.adopt(first)
	}
	return nil
}

// Open checks the log of h and maps it. If it fails, it closes h.
func (j *Journal) Open(h *object.Handle, hooks Hooks) (err error) {
	if h.Has(block.Owned) {
		err = block.Body[shared](h.Block).checkEnds()
	}
	if err == nil {
		err = j.open(h, hooks)
	}
	if err == nil && !h.Has(block.Owned) {
		if err = j.check(); err != nil {
			j.unmap()
		}
	}
	if err != nil {
		h.Close()
	}
	return object.Unrepairable(h.Name, err)
}

func (j *Journal) open(h *object.Handle, hooks Hooks) (err error) {
	s := block.Body[shared](h.Block)
	j.Tail, j.Head, j.h, j.shared, j.hooks, j.checked = &s.tail, &s.head, h, s, hooks, !h.Has(block.Owned)
	j.id, j.largest = h.ID, uint32(min(h.MaxSize, codec.LargestMaxSize)+codec.MaxHeader)
	if j.spool, err = spool.Open(h, &s.spool, users{j}); err != nil {
		return err
	}
	if h.Has(block.HasPipe) {
		err = j.openPipe()
	}
	if err == nil && h.Uses(block.ByReference) {
		j.buffers, err = buffers.Open(h, users{j})
		j.bufferMask = math.MaxUint16
	}
	if err == nil && h.Uses(block.Durable) {
		err = j.openCheckpoints()
	}
	if err != nil {
		j.unmap()
	}
	return err
}

// Close unmaps the log. If this is the moment for it, it gives space back first.
func (j *Journal) Close(trim bool) {
	if trim {
		j.trim()
	}
	j.unmap()
}

func (j *Journal) unmap() {
	if j.spool.Close(); j.buffers != nil {
		j.buffers.Close()
	}
}

// Seal makes every later commit of the tail fail, and ends any offer.
func (j *Journal) Seal() {
	race.Release(j.h.ID)
	for {
		if w := j.Tail.Load(); j.Tail.Swap(w, w&^Offered|Sealed) {
			break
		}
	}
	fault.Point("log.sealed")
}

// Appendable says why nothing more can be appended.
func (j *Journal) Appendable() error {
	if j.Tail.Load()&Sealed != 0 {
		return errs.Sealed
	}
	return j.Failed()
}

// users tells the spool and the buffers what is still needed.
type users struct{ j *Journal }

func (u users) Floor() uint64 {
	if u.j.checkpoints != nil {
		return u.j.shared.disk.floor.Load()
	}
	_, head := u.j.Head.Snapshot()
	return head.Position
}

func (u users) CallOpen(call uint64) bool {
	return u.j.hooks.CallOpen != nil && u.j.hooks.CallOpen(call)
}

func (u users) Copying(position uint64) bool {
	return u.j.hooks.Copying != nil && u.j.hooks.Copying(position)
}

func (u users) Passed(number uint64) bool {
	return number < u.j.Head.Load().Count() && (u.j.hooks.Reading == nil || !u.j.hooks.Reading(number))
}
