package journal

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
)

// Invariants of the pipe lane:
//   - A write is at most PIPE_BUF and holds whole frames, so it is whole or absent.
//   - A frame's number is spent before the write, so no two frames share one, and
//     numbers rise along the pipe. A frame whose sender died, or gave up, before
//     its commit has a number that no entry names.
//   - The pipe is read into shared memory, and all at once, since the area is as
//     large as the pipe. So the next receiver has what a dead one read.
//   - The area is zeroed first, and a frame begins and ends with a byte that is
//     not zero. So the length of the read, which dies with the reader, is not
//     needed, and a frame that a kill tore is not taken for whole. The kernel
//     keeps such a frame in the pipe.

// A frame is its mark, its size in 2 bytes, its number in 4, its bytes, and its mark.
const (
	frameMark     = 0xa5
	frameHeader   = 7
	frameOverhead = frameHeader + 1
)

// maxFrame is the size of the largest message that can take the pipe lane.
const maxFrame = sys.PipeBuf - frameOverhead

func appendFrame(packet []byte, number uint32, data []byte) []byte {
	packet = binary.LittleEndian.AppendUint16(append(packet, frameMark), uint16(len(data)))
	packet = binary.LittleEndian.AppendUint32(packet, number)
	return append(append(packet, data...), frameMark)
}

// parseFrame returns the frame at the start of area, if a whole one is there.
func parseFrame(area []byte) (number uint32, data []byte, ok bool) {
	if len(area) < frameOverhead || area[0] != frameMark {
		return 0, nil, false
	}
	end := frameHeader + int(binary.LittleEndian.Uint16(area[1:]))
	if end >= len(area) || area[end] != frameMark {
		return 0, nil, false
	}
	return binary.LittleEndian.Uint32(area[3:]), area[frameHeader:end], true
}

func (j *Journal) openPipe() error {
	if !sys.PipeKeepsTornReads {
		return nil // the pipe is never ready, so every message takes the spool
	}
	j.packet = make([]byte, 0, sys.PipeBuf)
	if j.h.Owns() {
		j.shared.pipeReady.Store(1)
		fault.Point("queue.piped")
	}
	return j.h.PipeOut.LimitPipe(spool.AheadSize)
}

// pipeFull remembers a failed write, to save the next from failing too.
type pipeFull struct {
	known bool
	reads uint32
}

// writeFrames writes as many of the messages as one write takes, up to so many bytes. It
// returns their count, the number of the first, and the flag for their entries.
func (j *Journal) writeFrames(msgs []codec.Message, tail Word, bytes uint64) (n int, first uint32, flags entryFlags, err error) {
	s := j.shared
	if msgs[0].Size() > maxFrame || s.pipeReady.Load() == 0 {
		return 1, 0, 0, nil
	}
	first, packet := s.frames+1, j.packet[:0]
	for ; n < len(msgs) && len(packet)+frameOverhead+msgs[n].Size() <= sys.PipeBuf; n++ {
		if bytes -= uint64(len(msgs[n].Data)); int64(bytes) < 0 {
			break
		}
		packet = appendFrame(packet, first+uint32(n), msgs[n].Data)
	}
	if n == 0 {
		return 0, 0, 0, nil
	}
	if j.pipeFull.known && j.pipeFull.reads == s.ahead.reads.Load() && s.head.Load().Count() != tail.Count() {
		return n, 0, 0, nil
	}
	s.frames += uint32(n)
	fault.Point("frame.numbered")
	if j.pipeFull.known {
		j.pipeFull.reads = s.ahead.reads.Load()
	}
	wrote, err := j.h.PipeIn.TryWrite(packet)
	fault.Point("frame.written")
	if j.pipeFull.known = !wrote; wrote {
		return n, first, piped, nil
	}
	return n, first, spilled, err
}

// aheadState belongs to whoever moves the head.
type aheadState struct {
	next  uint32 // no frame before this offset is wanted
	dirty uint32 // the area is zero from here on
	reads atomic.Uint32
	_     uint32
}

// frameOf returns the bytes of a piped entry. For a spilled one it only passes over the
// frames before it.
func (j *Journal) frameOf(e *entry) ([]byte, error) {
	frame, found, err := j.seekFrame(e.proof)
	if err == nil && e.flags&piped != 0 && (!found || len(frame) != int(e.size)) {
		err = errs.Because(errs.Corrupt, "a message is missing from the pipe")
	}
	return frame, err
}

// seekFrame passes over the frames before the given number, and returns the
// frame that has it, if there is one. That frame stays until a later is sought.
func (j *Journal) seekFrame(want uint32) (data []byte, found bool, err error) {
	a, area := &j.shared.ahead, j.spool.Ahead()
	for read := false; ; read = true {
		for at := min(int(a.next), len(area)); ; {
			number, data, ok := parseFrame(area[at:])
			if !ok {
				break
			}
			if int32(number-want) >= 0 {
				a.next = uint32(at)
				return data, number == want, nil
			}
			at += frameOverhead + len(data)
		}
		if read { // the frame was written before its entry, so one read finds it
			return nil, false, nil
		}
		if err := j.readAhead(a, area); err != nil {
			return nil, false, err
		}
	}
}

// readAhead replaces the frames in the area, none of which is wanted.
func (j *Journal) readAhead(a *aheadState, area []byte) error {
	// Half-cleared frames must not be parsed, so the way to them goes first.
	area[0] = 0
	atomic.StoreUint32(&a.next, 0)
	fault.Point("frame.reset")
	clear(area[:min(int(a.dirty), len(area))])
	a.dirty = uint32(len(area))
	fault.Point("frame.cleared")
	n, err := j.h.PipeOut.TryRead(area)
	fault.Point("frame.read")
	a.dirty = uint32(n)
	a.reads.Add(1)
	return err
}
