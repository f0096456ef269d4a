// Package spool keeps a mailbox's data file: a mapped array of segments that
// senders, receivers and repliers share with no lock between them.
//
// Invariants:
//   - Each segment has a stamp that says what it was last claimed for. One
//     compare-and-swap on the stamp claims it.
//   - Nobody frees a segment. It is free when its stamp has run out: the log has
//     been read past it and no loan pins it, or its call is over. So there is no
//     free list for a death to damage, and nothing to leak.
//   - A segment is given disk space before it gets a stamp of use, and loses it
//     only under the stamp of a busy handle. If that handle dies, the segment
//     counts as free and as having no space.
//   - The file never shrinks, so no mapping of it can fault. The file of a persistent
//     object may be a copy, or what a power cut left: see mend.go.
package spool

import (
	"bytes"
	"encoding/binary"
	"iter"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/sys"
)

// SegmentSize is the size of a segment.
const SegmentSize = 32 << 10

// AheadSize is the size of the area for reading a pipe ahead.
const AheadSize = 2 * SegmentSize

// The file is a run of groups, each mapped when first used. The first segment
// of a group is its table. In group 0 the next two are the read-ahead area.
const (
	groupSegments = SegmentSize / rowSize
	groupSize     = groupSegments * SegmentSize
	rowSize       = 16
	pageSize      = 4096
	firstSegment  = 1 + AheadSize/SegmentSize
	maxSegments   = 1 << 30
)

// signature takes the place of row 0.
var signature = binary.LittleEndian.AppendUint32([]byte("pp-spool"), version)

const version = 1

// Shared is the spool's part of the control block.
type Shared struct {
	length  atomic.Uint32 // rows in the tables
	reach   atomic.Uint32 // claims look below this first, where segments are warm
	grown   atomic.Uint32 // counts the claims that Trim would undo
	trimmed atomic.Uint32 // grown, as of the last complete Trim
	nextFit atomic.Uint32 // where the last claim ended; any value will do
}

type row struct {
	stamp atomic.Uint64
	next  atomic.Uint32
	pins  atomic.Uint32
}

// A Stamp says what a segment is for.
type Stamp uint64

const (
	cold Stamp = iota // no disk space
	forLog
	forReply
	busy
	stampBits = 2
)

// Log is the stamp of the segment that holds a position of the log.
func Log(position uint64) Stamp { return Stamp(position/SegmentSize)<<stampBits | forLog }

// Reply is the stamp of the segments that hold the reply to a call.
func Reply(call uint64) Stamp { return Stamp(call)<<stampBits | forReply }

func (s Stamp) kind() Stamp { return s & (1<<stampBits - 1) }

// Users say which stamps have run out.
type Users interface {
	// Floor returns a position before which only pinned parts of the log are needed.
	Floor() uint64
	// CallOpen reports whether a call's reply may still be written or read.
	CallOpen(call uint64) bool
	// Copying reports whether a reader has pinned the segment of the log that begins at a position.
	Copying(position uint64) bool
}

type group struct {
	segments *[groupSegments][SegmentSize]byte
	// secured has a bit for each access that this handle knows a segment to be safe for.
	secured [groupSegments]atomic.Uint32
}

func (g *group) row(i uint32) *row {
	return (*row)(unsafe.Pointer(&g.segments[0][i%groupSegments*rowSize]))
}

// A Spool is one handle's view of the file.
type Spool struct {
	h      *object.Handle
	shared *Shared
	users  Users

	mu     sync.Mutex // held to map a group
	groups atomic.Pointer[[]*group]
}

// Format fills the empty data file of an object that is being made.
func Format(h *object.Handle, shared *Shared) error {
	if err := h.Data.Initialize(signature, pageSize); err != nil {
		return err
	}
	if h.Has(block.HasPipe) {
		if err := h.Data.Allocate(SegmentSize, AheadSize); err != nil {
			return err
		}
	}
	shared.length.Store(firstSegment)
	shared.reach.Store(firstSegment)
	return nil
}

// Open checks and maps the data file. If the object is persistent, the caller then
// sees to it that the spool is Whole.
func Open(h *object.Handle, shared *Shared, users Users) (*Spool, error) {
	found := make([]byte, len(signature))
	if h.Data.ReadAt(found, 0) != nil || !bytes.Equal(found, signature) {
		return nil, damaged("has the wrong magic number or version")
	}
	s := &Spool{h: h, shared: shared, users: users}
	s.groups.Store(new([]*group))
	if length := shared.length.Load(); length < firstSegment || length > maxSegments {
		return nil, damaged("is said to have %d segments", length)
	}
	err := s.checkSize(pageSize)
	if err == nil && h.Has(block.Owned) {
		err = s.check()
	}
	if err == nil {
		_, err = s.group(0)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func damaged(format string, args ...any) error {
	return errs.Because(errs.Corrupt, "data file "+format, args...)
}

// check says why the file is too short for its rows or for its last segment in use.
func (s *Spool) check() error {
	length := s.shared.length.Load()
	if err := s.checkSize(rowPage(length-1) + pageSize); err != nil {
		return err
	}
	for i := length - 1; i >= firstSegment; i-- {
		if i%groupSegments == 0 {
			continue
		}
		seg, err := s.Segment(i)
		if err != nil {
			return err
		}
		if seg.stamp().warm() {
			return s.checkSize(offset(i + 1))
		}
	}
	return nil
}

func (s *Spool) checkSize(size int64) error {
	info, err := s.h.Data.Stat()
	if err == nil && info.Size < size {
		err = damaged("is cut short")
	}
	return err
}

func offset(segment uint32) int64 { return int64(segment) * SegmentSize }

func rowPage(segment uint32) int64 {
	inGroup := segment % groupSegments
	return offset(segment-inGroup) + int64(inGroup)*rowSize/pageSize*pageSize
}

func (s *Spool) group(n uint32) (*group, error) {
	if groups := *s.groups.Load(); int(n) < len(groups) && groups[n] != nil {
		return groups[n], nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	old := *s.groups.Load()
	groups := make([]*group, max(len(old), int(n)+1))
	if copy(groups, old); groups[n] == nil {
		mem, err := s.h.Data.Map(int64(n)*groupSize, groupSize, sys.ReadWrite)
		if err != nil {
			return nil, err
		}
		groups[n] = &group{segments: (*[groupSegments][SegmentSize]byte)(unsafe.Pointer(&mem[0]))}
		if err := s.secureTable(n, mem); err != nil {
			sys.Unmap(mem)
			return nil, err
		}
		s.groups.Store(&groups)
	}
	return groups[n], nil
}

// Close unmaps the file.
func (s *Spool) Close() {
	for _, g := range *s.groups.Load() {
		if g != nil {
			sys.Unmap(unsafe.Slice(&g.segments[0][0], groupSize))
		}
	}
}

// Ahead returns the area for reading a pipe ahead, or for a durable log's checkpoints.
// It has space only if the mailbox has a pipe, or once SecureAhead has given it some.
func (s *Spool) Ahead() []byte { return unsafe.Slice(&(*s.groups.Load())[0].segments[1][0], AheadSize) }

// A Segment is a mapped segment and its row.
type Segment struct {
	Index uint32
	Bytes *[SegmentSize]byte
	row   *row
}

func (seg Segment) stamp() Stamp { return Stamp(seg.row.stamp.Load()) }

// Segment returns segment i.
func (s *Spool) Segment(i uint32) (Segment, error) {
	if i < firstSegment || i%groupSegments == 0 || i >= s.shared.length.Load() {
		return Segment{}, damaged("has no segment %d", i)
	}
	g, err := s.group(i / groupSegments)
	if err != nil {
		return Segment{}, err
	}
	return Segment{i, &g.segments[i%groupSegments], g.row(i)}, nil
}

// segments yields every segment from the given one on that can be mapped.
func (s *Spool) segments(from uint32) iter.Seq[Segment] {
	return func(yield func(Segment) bool) {
		for i, length := from, s.shared.length.Load(); i < length; i++ {
			if seg, err := s.Segment(i); err == nil && !yield(seg) {
				return
			}
		}
	}
}
