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
	m, at := &msgs[0], &j.Tail.cursors[w&side]
	size := len(m.Data)
	if j.checked || j.packet != nil || len(msgs) > 1 || m.More != nil || x.Buffer != 0 || j.appending.Index != at.segment || j.appending.Bytes == nil {
		return j.stageOther(w, msgs, x, limit)
	}
	e, rest := entryIn(&j.appending, at.position)
	if padded(size) >= len(rest) || int64(limit-at.bytes) < int64(size) {
		return j.stageOther(w, msgs, x, limit)
	}
	e.size, e.number, e.pid, e.form = uint32(size), uint32(w.Count()), uint32(block.PID), m.Form
	e.flags, e.link, e.call, e.proof = 0, 0, x.Call, 0
	e.sum = j.checksumOfEntry(e, at.position)
	next = w.Advanced(1)
	j.Tail.cursors[next&side].set(next.Count(), at.position+uint64(entrySize+padded(size)), at.bytes+uint64(size), at.tally, at.segment)
	copy(rest, m.Data)
	sys.PrefetchToWrite(rest, lookAhead)
	fault.Point("tail.staged-one")
	return next, 1, nil
}

// stageOther is the rest of Stage, for anything but one message that needs one copy into the tail's segment.
func (j *Journal) stageOther(w Word, msgs []codec.Message, x Extras, limit uint64) (next Word, n int, err error) {
	var c Cursor
	j.Tail.Current(w, &c)
	if j.appending.Index != c.Segment || j.appending.Bytes == nil {
		if err := j.enter(&j.appending, &c, sys.ReadWrite); err != nil {
			return 0, 0, err
		}
	}
	e := entry{pid: uint32(block.PID), link: uint16(x.Buffer), call: x.Call}
	if j.packet != nil {
		if n, e.proof, e.flags, err = j.writeFrames(msgs[:min(len(msgs), stageMost)], w, limit-c.Bytes); err != nil {
			return 0, 0, err
		}
		msgs = msgs[:n]
	} else if x.Buffer != 0 {
		e.flags = referenced
	}
	end := c.Position + spool.SegmentSize
	for n = 0; n < len(msgs) && n < stageMost && c.Position < end && int64(limit-c.Bytes) >= int64(msgs[n].Size()); n++ {
		if err = j.append(&c, &e, &msgs[n]); err != nil {
			break
		}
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

// append writes m at c, with an entry like the model. It moves both on to the next message.
func (j *Journal) append(c *Cursor, model *entry, m *codec.Message) error {
	position, size := c.Position, m.Size()
	e, rest := entryIn(&j.appending, position)
	fits := padded(size) < len(rest) && model.flags&referenced == 0 && m.More == nil
	if fits {
		c.Position += uint64(entrySize + padded(size))
	} else if err := j.appendParts(c, m, model.flags); err != nil {
		return err // before its entry is written, so that it cannot be found after a power cut
	}
	if j.checked {
		model.proof = checksumOf(m)
	}
	e.size, e.number, e.pid, e.form = uint32(size), uint32(c.Count), model.pid, m.Form
	e.flags, e.link, e.call, e.proof = model.flags, model.link, model.call, model.proof
	e.sum = j.checksumOfEntry(e, position)
	c.Count, c.Bytes = c.Count+1, c.Bytes+uint64(size)
	if j.checkpoints != nil {
		e.link, c.Tally = uint16(c.Tally), uint64(e.sum)
	}
	if model.proof++; model.flags == piped {
		c.Tally++
	} else if model.flags = 0; fits {
		copy(rest, m.Data)
	}
	sys.PrefetchToWrite(rest, lookAhead)
	return nil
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
	var claim buffers.Claim
	if j.buffers != nil {
		claim, err = j.buffers.Claim(size)
	}
	if err != nil {
		return nil, err
	}
	data := claim.Bytes
	if claim.Index != 0 {
		defer j.Tidy()
		defer j.buffers.Abandon(claim)
	} else {
		memory := codec.Borrow(size)
		defer memory.GiveBack()
		data = memory.Bytes[:size:size]
	}
	if err := fill(data); err != nil {
		return err, nil
	}
	fault.Point("buffer.filled")
	return nil, send(codec.Message{Form: codec.Bytes, Data: data}, Extras{Buffer: claim.Index})
}
