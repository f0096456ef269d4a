package spool

import (
	"iter"
	"slices"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// The data file of a persistent object may not be as it was left. A copy can have
// holes, or share its blocks with the original, so each handle secures a segment before
// it first touches it. After a power cut, the file's length, its rows and its
// segments can each be older or newer than the control block.

// open is Segment for one whose bytes will be used.
func (s *Spool) open(i uint32, access sys.Access) (Segment, error) {
	seg, err := s.Segment(i)
	if err == nil {
		err = s.secure(i, access)
	}
	return seg, err
}

// secure makes sure that segment i, which is mapped, cannot fault.
func (s *Spool) secure(i uint32, access sys.Access) error {
	if s.h.Has(block.Owned) {
		return nil
	}
	const readable, writable = 1, 2
	g, want := (*s.groups.Load())[i/groupSegments], uint32(readable)
	if access != sys.Read {
		want |= writable
	}
	if g.secured[i%groupSegments].Load()&want == want {
		return nil
	}
	err := s.h.Data.Secure(g.segments[i%groupSegments][:], offset(i), access)
	if err == nil {
		g.secured[i%groupSegments].Or(want)
	}
	return err
}

// secureTable does the same for the rows of group n, which mem maps.
func (s *Spool) secureTable(n uint32, mem []byte) error {
	if s.h.Has(block.Owned) {
		return nil
	}
	first := n * groupSegments
	last := min(max(s.shared.length.Load()-1, first), first+groupSegments-1)
	return s.h.Data.Secure(mem[:rowPage(last)+pageSize-offset(first)], offset(first), sys.ReadWrite)
}

// SecureAhead gives space to the first page of Ahead, and returns that page.
func (s *Spool) SecureAhead() ([]byte, error) {
	page := s.Ahead()[:pageSize]
	return page, s.h.Data.Secure(page, SegmentSize, sys.ReadWrite)
}

// Whole reports whether the file's length agrees with the control block and the rows.
func (s *Spool) Whole() bool {
	info, err := s.h.Data.Stat()
	return err == nil && info.Size/SegmentSize <= int64(s.shared.length.Load()) && s.check() == nil
}

// Mend makes the spool Whole, with a row for segment last. Nobody else may be using it.
func (s *Spool) Mend(last uint32) error {
	info, err := s.h.Data.Stat()
	if err != nil {
		return err
	}
	// A power cut leaves a length that the file once had.
	once := info.Size > offset(firstSegment) && (info.Size%SegmentSize == 0 || info.Size%groupSize == pageSize)
	if err := s.check(); err != nil && !once {
		return err
	}
	stored := uint32(min(info.Size/SegmentSize, maxSegments))
	length := max(stored, last+1, firstSegment)
	for i := uint32(0); i < length; i += pageSize / rowSize {
		if err := s.h.Data.Allocate(rowPage(i), pageSize); err != nil {
			return err
		}
	}
	s.shared.length.Store(length)
	for seg := range s.segments(stored) {
		seg.row.stamp.Store(uint64(cold))
	}
	fault.Point("spool.mended")
	return nil
}

// Holds reports whether segment i is stamped for a position of the log.
func (s *Spool) Holds(position uint64, i uint32) bool {
	seg, err := s.Segment(i)
	return err == nil && seg.stamp() == Log(position)
}

// Restamp makes segment i the one for a position of the log, whatever it was for.
func (s *Spool) Restamp(position uint64, i uint32) error {
	seg, err := s.open(i, sys.ReadWrite)
	if err == nil && seg.stamp() != Log(position) {
		seg.row.stamp.Store(uint64(Log(position)))
		fault.Point("spool.restamped")
	}
	return err
}

// Erase leaves nothing in the free segments, nor in segment i from the tail's position on.
// Only the one sender who may append calls it, and the pins must be right.
func (s *Spool) Erase(tail uint64, i uint32) error {
	floor := s.users.Floor()
	s.drop(firstSegment, func(seg Segment, stamp Stamp) bool { return s.expired(seg, stamp, floor) })
	p, err := s.InLog(tail, i, sys.Read)
	if err == nil && slices.Max(p.Rest()) != 0 {
		if err = s.secure(i, sys.ReadWrite); err == nil {
			clear(p.Rest())
		}
	}
	return err
}

// Rewrite marks so many bytes of the log as changed, for the next sync to write. It
// reports false if a segment on the way, or the one after, is not stamped for them.
func (s *Spool) Rewrite(p Place, size int) bool {
	for end := p.Position + uint64(size); s.Holds(p.Position, p.Segment.Index) && s.secure(p.Segment.Index, sys.ReadWrite) == nil; {
		if p.Position/SegmentSize == end/SegmentSize {
			return true
		}
		if s.Read(&p, nil, len(p.Rest())) != nil {
			break
		}
	}
	return false
}

// Surviving yields a place in each segment of the log that can still be found, in
// order, for the positions from the given one up to end. The first may be segment hint.
func (s *Spool) Surviving(position, end uint64, hint uint32) iter.Seq[Place] {
	return func(yield func(Place) bool) {
		var byStamp map[Stamp]uint32
		for ; position < end; position += SegmentSize - position%SegmentSize {
			if !s.Holds(position, hint) && byStamp == nil {
				byStamp = map[Stamp]uint32{}
				for seg := range s.segments(firstSegment) {
					byStamp[seg.stamp()] = seg.Index
				}
			}
			if !s.Holds(position, hint) {
				hint = byStamp[Log(position)]
			}
			if p, err := s.InLog(position, hint, sys.Read); err == nil {
				if hint = p.Segment.row.next.Load(); !yield(p) {
					return
				}
			}
		}
	}
}
