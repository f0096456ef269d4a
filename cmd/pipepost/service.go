package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

// This file has what call and stat know about the services of package rpc.

// methodRequest reads a method's request from standard input. With no input it is
// nil, which a handler takes for the zero value of any type.
func methodRequest(f format, limit int) (message, error) {
	in := bufio.NewReader(os.Stdin)
	if isTerminal(os.Stdin) {
		return nil, nil
	}
	if _, err := in.Peek(1); errors.Is(err, io.EOF) {
		return nil, nil
	}
	return f.readOne(in, limit)
}

// shortestWait is the wait for a reply with --timeout 0, as for a plain call.
const shortestWait = 10 * time.Millisecond

// callMethod prints a method's result, or each item of a stream. The timeout is for
// each wait, and the time that printing takes does not count.
func (a *app) callMethod(name, method string, request message, t timeout, show func(message) error) error {
	client := rpc.NewClient(name, rpc.Dir(a.dir))
	defer client.Close()
	ctx := context.Background()
	if t.limit != never {
		t.limit = max(t.limit, shortestWait)
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, t.limit)
		defer cancel()
	}
	reply, err := rpc.Method[message, message](method).Call(ctx, client, request)
	switch {
	case err == nil:
		return show(reply)
	case errors.Is(err, rpc.ErrNoMethod): // so nothing has run, and it may be a stream
		return printStream(client, name, method, request, t, show)
	case ctx.Err() != nil:
		return t.expired(fmt.Sprintf("a reply from %q", name))
	}
	return err
}

func printStream(client *rpc.Client, name, method string, request message, t timeout, show func(message) error) error {
	ctx, cancel := context.WithCancelCause(context.Background())
	defer cancel(nil)
	startTimer := func() (stop func() bool) {
		if t.limit == never {
			return func() bool { return false }
		}
		return time.AfterFunc(t.limit, func() { cancel(t.expired(fmt.Sprintf("an item from %q", name))) }).Stop
	}
	stopTimer := startTimer()
	for item, err := range rpc.Stream[message, message](method).Call(ctx, client, request) {
		if stopTimer(); err == nil {
			err = show(item)
		}
		if err != nil {
			return interrupted(ctx, err)
		}
		stopTimer = startTimer()
	}
	stopTimer()
	return nil
}

// streamsOf describes the mailbox of each open stream from a service. Its owner is
// the stream's caller.
func (a *app) streamsOf(service inspect.Object) (streams []inspect.Object) {
	if service.Mailbox == nil {
		return nil
	}
	dir, _ := names.Resolve(a.dir)
	entries, _ := os.ReadDir(dir) // the service is still worth showing
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), service.Name+".stream-") {
			continue
		}
		if o, err := inspect.Look(a.dir, entry.Name()); err == nil && o.Mailbox != nil && len(o.Owners) > 0 {
			streams = append(streams, o)
		}
	}
	return streams
}

func streamRows(streams []inspect.Object) (rows [][]string) {
	for _, o := range streams {
		rows = append(rows, []string{"stream to", fmt.Sprintf("%s: %s sent, %d unread", who(o.Owners[0]), count(int64(o.Sent), "item"), o.Depth)})
	}
	return rows
}
