package main

import (
	"context"
	"encoding/binary"
	"encoding/gob"
	"net/rpc"

	"github.com/pipepost/pipepost/mailbox"
)

// A Record is the small struct: a payload of recordSize bytes, cut into fields
// so that it is checked like any other. net/rpc needs it exported.
type Record struct {
	ID     uint64
	Offset int64
	Name   string
}

const recordSize = 32

func toRecord(msg []byte) Record {
	return Record{binary.LittleEndian.Uint64(msg), int64(binary.LittleEndian.Uint64(msg[8:])), string(msg[16:])}
}

func (r *Record) payload(buf *[recordSize]byte) []byte {
	msg := binary.LittleEndian.AppendUint64(buf[:0], r.ID)
	msg = binary.LittleEndian.AppendUint64(msg, uint64(r.Offset))
	return append(msg, r.Name...)
}

// recordConn is a conn over a transport of Records.
type recordConn struct {
	put     func(Record) error
	get     func(*Record) error
	landing Record
	buf     [recordSize]byte
}

func (c *recordConn) send(msg []byte) error { return c.put(toRecord(msg)) }

func (c *recordConn) receive() ([]byte, error) {
	c.landing = Record{} // gob leaves out fields that are zero
	err := c.get(&c.landing)
	return c.landing.payload(&c.buf), err
}

func dialRecords(opts ...mailbox.Option) func(job) (conn, error) {
	return func(j job) (conn, error) {
		m, err := openMailboxes[Record](j, opts)
		return &recordConn{
			put: func(r Record) error { return m.out.Send(forever, r) },
			get: func(r *Record) error { return m.in.ReceiveInto(forever, r) },
		}, err
	}
}

func dialGob(j job) (conn, error) {
	socket, err := inherit(j.Party, polled)
	enc, dec := gob.NewEncoder(socket), gob.NewDecoder(socket)
	return &recordConn{
		put: func(r Record) error { return enc.Encode(&r) },
		get: func(r *Record) error { return dec.Decode(r) },
	}, err
}

// caller times calls as round trips.
func caller(j job, call func(request Record, reply *Record) error) role {
	var request Record
	return pinger(j, &recordConn{
		put: func(r Record) error { request = r; return nil },
		get: func(reply *Record) error { return call(request, reply) },
	})
}

// served is the role of a server, which works in the background.
func served(order, *meter) error { return nil }

// Echo is the service behind both kinds of call.
type Echo struct{ pattern pattern }

// Check returns a request that is whole.
func (e *Echo) Check(request Record, reply *Record) error {
	var buf [recordSize]byte
	_, err := e.pattern.check(request.payload(&buf))
	*reply = request
	return err
}

func openCall(opts ...mailbox.Option) func(job) (role, error) {
	return func(j job) (role, error) {
		if !j.passive() {
			m, err := mailbox.Open[Record](forever, inboxes[0])
			return caller(j, func(request Record, reply *Record) (err error) {
				*reply, err = mailbox.Call[Record](forever, m, request)
				return err
			}), err
		}
		m, err := mailbox.Create[Record](inboxes[0], j.Capacity, opts...)
		if err != nil {
			return nil, err
		}
		echo := Echo{j.pattern()}
		go func() {
			quit(mailbox.Serve(forever, m, 1, func(_ context.Context, request Record) (reply Record, err error) {
				err = echo.Check(request, &reply)
				return reply, err
			}))
		}()
		return served, nil
	}
}

func openRPC(j job) (role, error) {
	socket, err := inherit(j.Party, polled)
	if err != nil {
		return nil, err
	}
	if !j.passive() {
		client := rpc.NewClient(socket)
		return caller(j, func(request Record, reply *Record) error {
			return client.Call("Echo.Check", &request, reply)
		}), nil
	}
	if err := rpc.Register(&Echo{j.pattern()}); err != nil {
		return nil, err
	}
	go rpc.ServeConn(socket)
	return served, nil
}
