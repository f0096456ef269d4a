package codec

import (
	"bytes"
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"io"
	"math/big"
	"reflect"

	"github.com/vmihailenco/msgpack/v5"
)

// This file calls the methods of types that encode or decode themselves. What a
// method writes is checked afterwards, and what it reads is checked first.

func (e *encoder) marshal(p *plan, a address, depth int) (err error) {
	defer recoverInto(&err)
	v, from := a.pointer(p.typ), len(e.buf)
	marshalled := func(data []byte, err error) error {
		switch {
		case err != nil:
			return err
		case data == nil && v.Elem().IsZero(): // nil arrives as zero, with no call of the unmarshaler
			return e.null()
		}
		return e.copyBlob(Bytes, data)
	}
	switch {
	case p.kind == bigFloat:
		return marshalled(exactText(as[big.Float](a)))
	case p.kind == rawMessage && v.Elem().Len() > 0:
		_, err = e.Write(*as[[]byte](a))
	case p.kind == rawMessage, p.skipsNil && v.Elem().IsNil():
		return e.null()
	case p.encodes == noMethod:
		return e.value(p.elem, a, depth)
	case p.encodes == binaryMethod:
		return marshalled(v.Interface().(encoding.BinaryMarshaler).MarshalBinary())
	case p.encodes == textMethod:
		return marshalled(v.Interface().(encoding.TextMarshaler).MarshalText())
	case p.encodes == packedMethod:
		var packed []byte
		if packed, err = v.Interface().(msgpack.Marshaler).MarshalMsgpack(); err == nil {
			_, err = e.Write(packed)
		}
	case p.encodes == streamMethod:
		err = v.Interface().(msgpack.CustomEncoder).EncodeMsgpack(e.freshPacker())
	default:
		err = e.freshPacker().EncodeValue(v.Elem())
	}
	if err != nil {
		return err
	}
	if err := validate(e.buf[from:], depth, onlyTimestamps); err != nil {
		return fmt.Errorf("%v did not give one msgpack value that can be sent: %w", p.typ, err)
	}
	return nil
}

func (e *encoder) freshPacker() *msgpack.Encoder {
	if e.packer == nil {
		e.packer = msgpack.NewEncoder(nil)
	}
	e.packer.Reset(e)
	return e.packer
}

func (e *encoder) Write(p []byte) (int, error) {
	if err := e.room(len(p)); err != nil {
		return 0, err
	}
	e.buf = append(e.buf, p...)
	return len(p), nil
}

func (e *encoder) WriteByte(c byte) error {
	_, err := e.Write([]byte{c})
	return err
}

// exactText is x.MarshalText, unless UnmarshalText would make another number of
// that. Then it is x in hexadecimal, which parseExactText reads in full.
func exactText(x *big.Float) ([]byte, error) {
	text, err := x.MarshalText()
	var back big.Float
	if err == nil && (back.UnmarshalText(text) != nil || back.Cmp(x) != 0) {
		text = x.Append(nil, 'p', 0)
	}
	return text, err
}

func parseExactText(x *big.Float, text []byte) error {
	if bytes.Contains(text, []byte("0x.")) {
		x.SetPrec(4 * uint(len(text)))
	}
	return x.UnmarshalText(text)
}

func (d *decoder) unmarshal(p *plan, a address, depth int) (err error) {
	from := d.pos
	switch {
	case d.skipNil():
		return nil
	case p.kind == rawMessage:
		if err = d.skip(depth, onlyTimestamps); err == nil {
			*as[[]byte](a) = d.keepBytes(d.in[from:d.pos:d.pos])
		}
		return err
	case p.kind == selfCoded && p.decodes == noMethod, p.encodes == noMethod && p.decodes.writesBytes() && d.peek() != blob:
		return d.value(p.elem, a, depth)
	}
	if err = d.callUnmarshaler(p, a, depth); err != nil && p.earlierForm != nil {
		a.pointer(p.typ).Elem().SetZero()
		if d.pos = from; d.value(p.earlierForm, a, depth) == nil {
			return nil
		}
	}
	if errors.Is(err, io.EOF) { // which must not pass for the end of a mailbox
		return errCutShort
	}
	return err
}

// callUnmarshaler gives the method a copy of its input, since it may keep that.
func (d *decoder) callUnmarshaler(p *plan, a address, depth int) (err error) {
	var data []byte
	if p.kind == bigFloat || p.decodes.writesBytes() {
		t, err := d.next()
		if err != nil || t.kind != blob {
			return cmp.Or(err, misfit(t, p))
		}
		data = d.keepBytes(d.body(t))
	} else if data, err = d.safeCopy(depth); err != nil {
		return err
	}
	defer recoverInto(&err)
	v := a.pointer(p.typ)
	switch {
	case p.kind == bigFloat:
		return parseExactText(as[big.Float](a), data)
	case p.decodes == registered:
		return msgpack.NewDecoder(bytes.NewReader(data)).DecodeValue(v.Elem())
	case p.typ.Kind() == reflect.Map && p.typ.Implements(decoders[p.decodes]): // a method of the value cannot make the map
		v.Elem().Set(reflect.MakeMap(p.typ))
	}
	switch p.decodes {
	case binaryMethod:
		return v.Interface().(encoding.BinaryUnmarshaler).UnmarshalBinary(data)
	case textMethod:
		return v.Interface().(encoding.TextUnmarshaler).UnmarshalText(data)
	case packedMethod:
		return v.Interface().(msgpack.Unmarshaler).UnmarshalMsgpack(data)
	}
	return v.Interface().(msgpack.CustomDecoder).DecodeMsgpack(msgpack.NewDecoder(bytes.NewReader(data)))
}
