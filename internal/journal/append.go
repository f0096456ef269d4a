package journal

import (
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/buffers"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
)

// An appender that dies may leave frames in the pipe, which are skipped, and segments
// or a buffer beyond the tail, which the next one gives back with Retract.

// Extras are what a single message may have beside its bytes.
type Extras struct {
	Call   uint64        // the id of the call that it asks for
	Buffer buffers.Index // where its bytes lie already
}

// stageMost bounds the messages of one commit, so that readers can start.
const stageMost = 64

// Stage writes the first n of the messages beyond the tail, whose word is w, and
// returns the word that commits them. It stops before the tail's Bytes would pass
// limit, so n may be 0.
func (j *Journal) Stage(w Word, msgs []codec.Message, x Extras, limit uint64) (next Word, n int, err error) {
	var c Cursor
	j.Tail.Current(w, &c)
	start := c.Position
	if j.appending.Index != c.Segment || j.appending.Bytes == nil {
		if err := j.enter(&j.appending, &c, sys.ReadWrite); err != nil {
			return 0, 0, err
		}
	}
	var frame uint32
	var flags entryFlags
	if msgs = msgs[:min(len(msgs), stageMost)]; j.packet != nil {
		if n, frame, flags, err = j.writeFrames(msgs, w, limit-c.Bytes); err != nil {
			return 0, 0, err
		}
		msgs = msgs[:n]
	}
	if x.Buffer != 0 {
		flags = referenced
	}
	for n = 0; n < len(msgs) && c.Position-start < spool.SegmentSize; n++ {
		m := &msgs[n]
		size := m.Size()
		if int64(limit-c.Bytes) < int64(size) {
			break
		}
		e, rest := entryIn(&j.appending, c.Position)
		sys.PrefetchToWrite(rest, lookAhead)
		position := c.Position
		if room := padded(size); room < len(rest) && flags&referenced == 0 && m.More == nil {
			if c.Position += uint64(entrySize + room); flags != piped {
				copy(rest, m.Data)
			}
		} else if err = j.appendParts(&c, m, flags); err != nil {
			break
		}
		// The entry comes last, so that a message which failed cannot be found after a power cut.
		e.size, e.number, e.pid, e.form, e.flags = uint32(size), uint32(c.Count), uint32(block.PID), m.Form, flags
		e.link, e.call, e.proof = uint16(x.Buffer), x.Call, frame+uint32(n)
		if j.checked {
			e.proof = checksumOf(m)
		}
		e.sum = e.checksum(j.h.ID, position)
		if j.checkpoints != nil {
			e.link, c.Tally = uint16(c.Tally), uint64(e.sum)
		} else if flags == piped {
			c.Tally++
		}
		c.Count, c.Bytes, flags = c.Count+1, c.Bytes+uint64(size), flags&^spilled
	}
	if n == 0 {
		return 0, 0, err
	}
	if x.Buffer != 0 {
		j.buffers.Assign(x.Buffer, w.Count())
	}
	next = j.Tail.prepare(w, &c)
	fault.Point("tail.staged")
	return next, n, nil
}

func checksumOf(m *codec.Message) uint32 {
	sum := block.Checksum(0, m.Data)
	for _, part := range m.More {
		sum = block.Checksum(sum, part)
	}
	return sum
}

// appendParts moves c past a message and its entry, through as many segments as it takes.
func (j *Journal) appendParts(c *Cursor, m *codec.Message, flags entryFlags) (err error) {
	p := spool.Place{Position: c.Position, Segment: j.appending}
	switch {
	case flags&referenced != 0:
		err = j.spool.Append(&p, nil, entrySize)
	case flags&piped != 0:
		err = j.spool.Append(&p, nil, entrySize+padded(m.Size()))
	default:
		if err = j.spool.Append(&p, nil, entrySize); err == nil {
			err = j.appendMessage(&p, m, padded(m.Size()))
		}
	}
	if err != nil {
		j.spool.Retract(c.Position)
		return err
	}
	c.Position, c.Segment, j.appending = p.Position, p.Segment.Index, p.Segment
	return nil
}

// appendMessage writes m, and moves p on by size bytes, which is no less.
func (j *Journal) appendMessage(p *spool.Place, m *codec.Message, size int) error {
	data := m.Data
	for _, next := range m.More {
		if err := j.spool.Append(p, data, len(data)); err != nil {
			return err
		}
		data, size = next, size-len(data)
	}
	return j.spool.Append(p, data, size)
}

// Commit makes what was staged count. It reports false if the log was sealed meanwhile.
func (j *Journal) Commit(w, next Word) bool {
	race.Release(j.h.ID)
	if !j.Tail.Swap(w, next) {
		j.Unstage()
		return false
	}
	fault.Point("tail.committed")
	return true
}

// Unstage gives back what this appender staged and did not commit.
func (j *Journal) Unstage() {
	if j.buffers != nil || j.Tail.cursors[0].segment != j.Tail.cursors[1].segment {
		j.Retract()
	}
}

// Retract gives back whatever was staged beyond the tail, by anyone.
func (j *Journal) Retract() {
	_, tail := j.Tail.Snapshot()
	if j.spool.Retract(tail.Position); j.buffers != nil {
		j.buffers.Retract(tail.Count)
	}
}

// Fill calls fill with size bytes, and then send with the message that they are. They
// lie in a buffer if the log has any, and else on the heap. The handle may be closed
// while fill runs.
func (j *Journal) Fill(size int, fill func([]byte) error, send func(codec.Message, Extras) error) (fillErr, err error) {
	if err := j.h.Hold(); err != nil {
		return nil, err
	}
	defer j.h.Release()
	var x Extras
	var data []byte
	if j.buffers != nil {
		x.Buffer, data, err = j.buffers.Claim(size)
	}
	if err != nil {
		return nil, err
	}
	if x.Buffer != 0 {
		defer j.Tidy()
		defer j.buffers.Abandon(x.Buffer)
	} else {
		memory := codec.Borrow(size)
		defer memory.GiveBack()
		data = memory.Bytes[:size:size]
	}
	if err := fill(data); err != nil {
		return err, nil
	}
	fault.Point("buffer.filled")
	return nil, send(codec.Message{Form: codec.Bytes, Data: data}, x)
}
