package main

import (
	"encoding/binary"
	"encoding/gob"
	"math"
	"unsafe"

	"github.com/pipepost/pipepost/mailbox"
)

// The structs that travel. Each is a payload cut into fields, so that it is
// checked like any other. Its strings and slices point into the payload, so
// that making one allocates nothing.

// A message is a pointer to such a struct.
type message[T any] interface {
	*T
	// cut fills the struct, which is then good until the payload changes.
	cut(payload []byte)
	// join returns the payload again, in buf if it has to be put together.
	join(buf []byte) []byte
}

const (
	recordSize = 32
	tradeSize  = 48
	vectorSize = headerSize + 1024*4
	frameSize  = 1920 * 1080 * 3
)

// structTypes finds the struct for a workload by the size of its payload.
var structTypes = map[int]structType{
	tradeSize:  structOf[trade, *trade]{},
	vectorSize: structOf[vector, *vector]{},
	frameSize:  structOf[frame, *frame]{},
}

var le = binary.LittleEndian

func asString(b []byte) string { return unsafe.String(&b[0], len(b)) }

// A Record is the small struct of a call. net/rpc needs it exported.
type Record struct {
	ID     uint64
	Offset int64
	Name   string
}

func (r *Record) cut(p []byte) {
	*r = Record{le.Uint64(p), int64(le.Uint64(p[8:])), asString(p[16:])}
}

func (r *Record) join(buf []byte) []byte {
	return append(le.AppendUint64(le.AppendUint64(buf, r.ID), uint64(r.Offset)), r.Name...)
}

// A trade has six fields, of which two are short strings.
type trade struct {
	ID       uint64
	Time     int64
	Price    float64
	Quantity uint32
	Symbol   string
	Account  string
}

func (t *trade) cut(p []byte) {
	*t = trade{
		le.Uint64(p), int64(le.Uint64(p[8:])), math.Float64frombits(le.Uint64(p[16:])), le.Uint32(p[24:]),
		asString(p[28:36]), asString(p[36:]),
	}
}

func (t *trade) join(buf []byte) []byte {
	buf = le.AppendUint64(le.AppendUint64(buf, t.ID), uint64(t.Time))
	buf = le.AppendUint32(le.AppendUint64(buf, math.Float64bits(t.Price)), t.Quantity)
	return append(append(buf, t.Symbol...), t.Account...)
}

// A vector has 1,024 floats. The bytes of a payload never make a NaN.
type vector struct {
	ID     uint64
	Values []float32
}

func (v *vector) cut(p []byte) {
	*v = vector{le.Uint64(p), unsafe.Slice((*float32)(unsafe.Pointer(&p[headerSize])), (len(p)-headerSize)/4)}
}

func (v *vector) join(buf []byte) []byte {
	values := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(v.Values))), 4*len(v.Values))
	return append(le.AppendUint64(buf, v.ID), values...)
}

// A frame is a picture of 6 MB. Its pixels are the whole payload, so that they
// are checked where they land, as raw bytes are.
type frame struct {
	ID     uint64
	Pixels []byte
}

func (f *frame) cut(p []byte) { *f = frame{le.Uint64(p), p} }

func (f *frame) join([]byte) []byte {
	if len(f.Pixels) < headerSize || le.Uint64(f.Pixels) != f.ID {
		return nil // which no check accepts
	}
	return f.Pixels
}

// A structConn is a conn over a transport of structs.
type structConn[T any, P message[T]] struct {
	put, get         func(*T) error
	leaving, landing T
	buf              [vectorSize]byte
}

func (c *structConn[T, P]) send(msg []byte) error {
	P(&c.leaving).cut(msg)
	return c.put(&c.leaving)
}

func (c *structConn[T, P]) receive() ([]byte, error) {
	c.landing = *new(T) // gob leaves out fields that are zero, and would overwrite the last message's slices
	err := c.get(&c.landing)
	return P(&c.landing).join(c.buf[:0]), err
}

// A structType makes the transports of one struct.
type structType interface {
	overMailboxes(job, []mailbox.Option) (conn, error)
	overGob(*byteStream) conn
}

type structOf[T any, P message[T]] struct{}

func (structOf[T, P]) overMailboxes(j job, opts []mailbox.Option) (conn, error) {
	m, err := openMailboxes[T](j, opts)
	return &structConn[T, P]{
		put: func(v *T) error { return m.out.Send(forever, *v) },
		get: func(v *T) error { return m.in.ReceiveInto(forever, v) },
	}, err
}

func (structOf[T, P]) overGob(s *byteStream) conn {
	enc, dec := gob.NewEncoder(s.w), gob.NewDecoder(s.r)
	return &structConn[T, P]{
		put: func(v *T) error { return enc.Encode(v) },
		get: func(v *T) error { return dec.Decode(v) },
	}
}

func dialStructs(opts ...mailbox.Option) func(job) (conn, error) {
	return func(j job) (conn, error) { return structTypes[j.Size].overMailboxes(j, opts) }
}

func dialGob(mode waitMode) func(job) (conn, error) {
	return func(j job) (conn, error) {
		s, err := openFIFOs(j, mode)
		return structTypes[j.Size].overGob(s), err
	}
}
