package main

import (
	"context"
	"net/rpc"

	"github.com/pipepost/pipepost/mailbox"
)

// caller times calls as round trips.
func caller(j job, call func(request, reply *Record) error) role {
	c := &structConn[Record, *Record]{put: func(*Record) error { return nil }}
	c.get = func(reply *Record) error { return call(&c.leaving, reply) }
	return pinger(j, c)
}

// served is the role of a server, which works in the background.
func served(order, *meter) error { return nil }

// Echo is the service behind both kinds of call.
type Echo struct{ pattern pattern }

// Check returns a request that is whole.
func (e *Echo) Check(request Record, reply *Record) error {
	var buf [smallSize]byte
	_, err := e.pattern.check(request.join(buf[:0]))
	*reply = request
	return err
}

func openCall(opts ...mailbox.Option) func(job) (role, error) {
	return func(j job) (role, error) {
		if !j.passive() {
			m, err := mailbox.Open[Record](forever, inboxes[0])
			return caller(j, func(request, reply *Record) (err error) {
				*reply, err = mailbox.Call[Record](forever, m, *request)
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
		return caller(j, func(request, reply *Record) error {
			return client.Call("Echo.Check", request, reply)
		}), nil
	}
	if err := rpc.Register(&Echo{j.pattern()}); err != nil {
		return nil, err
	}
	go rpc.ServeConn(socket)
	return served, nil
}
