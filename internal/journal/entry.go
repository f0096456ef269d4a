package journal

import (
	"unsafe"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
)

// An entry heads each message in the log, and room for the message's bytes
// follows it. Entries are aligned to their size, so none spans two segments.
type entry struct {
	size   uint32
	number uint32 // the low bits of the message's number
	pid    uint32
	form   codec.Form
	flags  entryFlags
	// link is the buffer of a referenced entry. In a durable log it is the low bits of the
	// checksum of the entry before, so that one left from an earlier try does not follow on.
	link  uint16
	call  uint64 // or 0
	proof uint32 // a frame number, or in a persistent log the CRC-32C of the bytes
	sum   uint32
}

const entrySize = 32

type entryFlags uint8

const (
	piped      entryFlags = 1 << iota // the bytes are in frame proof; their room waits for a loan
	spilled                           // the pipe was full, perhaps of frames before proof that nobody will ask for
	referenced                        // the bytes are in buffer link, and have no room here
)

// lookAhead is how far beyond a message to fetch the log. Its lines were last used
// on another core, and take longer to come than several messages do to go.
const lookAhead = 1024

func padded(size int) int { return (size + entrySize - 1) &^ (entrySize - 1) }

// room returns how many bytes of the log follow the entry.
func (e *entry) room() int {
	if e.flags&referenced != 0 {
		return 0
	}
	return padded(int(e.size))
}

// entryIn returns the entry at a position in seg, and the rest of the segment.
func entryIn(seg *spool.Segment, position uint64) (*entry, []byte) {
	at := position % spool.SegmentSize &^ (entrySize - 1)
	return (*entry)(unsafe.Pointer(&seg.Bytes[at])), seg.Bytes[at+entrySize:]
}

// checksumOfEntry takes in the object and the position, so that neither an old entry
// nor a message's own bytes can pass for an entry here. It leaves out a link that is
// not a buffer, since the first release leaves those bytes as it finds them.
func (j *Journal) checksumOfEntry(e *entry, position uint64) uint32 {
	return mix(j.id+position, uint64(e.size)<<32|uint64(e.number), uint64(e.pid)<<32|uint64(e.proof),
		uint64(e.link&j.bufferMask)<<16|uint64(e.form)<<8|uint64(e.flags), e.call)
}

// isSound reports whether e is the entry that was written at a position.
func (j *Journal) isSound(e *entry, position uint64) bool {
	return e.sum == j.checksumOfEntry(e, position) && position%entrySize == 0 && e.size <= j.largest
}

// enter makes seg the cursor's segment. Seg is kept from one call to the next.
func (j *Journal) enter(seg *spool.Segment, c *Cursor, access sys.Access) error {
	p, err := j.spool.InLog(c.Position, c.Segment, access)
	if err == nil {
		*seg = p.Segment
	}
	return err
}
