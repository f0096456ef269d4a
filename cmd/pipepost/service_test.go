package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

// serveShop runs the service "shop" in this process, until stop is called or the test ends.
func serveShop(s shell) (stop func()) {
	type request struct {
		Count int
		Then  string // what the stream does after its items
	}
	var shop rpc.Service
	rpc.Method[order, int]("count").Handle(&shop, func(_ context.Context, o order) (int, error) { return len(o.Items), nil })
	rpc.Method[string, string]("upper").Handle(&shop, func(_ context.Context, text string) (string, error) { return strings.ToUpper(text), nil })
	rpc.Method[any, any]("hang").Handle(&shop, func(ctx context.Context, _ any) (any, error) {
		<-ctx.Done()
		return nil, ctx.Err()
	})
	rpc.Stream[request, order]("orders").Handle(&shop, func(ctx context.Context, r request, send func(order) error) error {
		for id := range r.Count {
			if err := send(order{ID: uint64(id)}); err != nil {
				return err
			}
		}
		if r.Then == "wait" {
			<-ctx.Done()
		} else if r.Then != "" {
			return errors.New(r.Then)
		}
		return nil
	})
	ctx, stop := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- shop.Serve(ctx, "shop", rpc.Dir(s.dir), rpc.Grace(0)) }()
	s.Cleanup(func() {
		stop()
		assert.NoError(s, <-served)
	})
	require.NoError(s, await(s.dir, "shop", "state=open"))
	return stop
}

func orderLine(id int) string { return fmt.Sprintf(`{"ID":%d,"Items":null,"Price":0}`, id) }

func TestCallAMethod(t *testing.T) {
	s := newShell(t)
	serveShop(s)
	assert.Equal(t, "2\n", s.ok("call", "shop", "--method", "count", "--json", `{"Items": ["a", "b"]}`))
	assert.Equal(t, "0\n", s.ok("call", "shop", "--method", "count", "--json"), "no input is the zero value")
	assert.Equal(t, "HELLO\n", s.ok("call", "shop", "--method", "upper", "hello"))
	assert.Equal(t, "\"A\"\n", s.ok("call", "shop", "--json", `["upper", "a"]`), "the documented form")
	piped := s.command("call", "shop", "--method", "upper", "--raw")
	piped.Stdin = strings.NewReader("two\nlines")
	assert.Equal(t, "TWO\nLINES", string(proctest.Must(piped.Output())))

	for _, c := range []struct {
		code int
		want string
		args []string
	}{
		{1, `"cuont" is not among those served: count, hang, orders, upper`, []string{"shop", "--method", "cuont"}},
		{1, "the request does not fit", []string{"shop", "--method", "count", "text"}},
		{1, "this is a service", []string{"shop", "text"}},
		{1, `there is no mailbox "absent"`, []string{"absent", "--method", "count"}},
		{2, "--method needs a name", []string{"shop", "--method", ""}},
		{124, `waiting for a reply from "shop"`, []string{"shop", "--method", "hang", "--timeout", "20ms"}},
	} {
		out, remarks := s.run(c.code, append([]string{"call"}, c.args...)...)
		assert.Empty(t, out)
		assert.Contains(t, remarks, c.want)
	}
}

func TestCallPrintsAStream(t *testing.T) {
	s := newShell(t)
	stop := serveShop(s)
	call := []string{"call", "shop", "--method", "orders", "--json"}
	assert.Empty(t, s.ok(call...))
	assert.Equal(t, orderLine(0)+"\n"+orderLine(1)+"\n", s.ok(append(call, `{"Count": 2}`)...))

	out, remarks := s.run(1, append(call, `{"Count": 1, "Then": "sold out"}`)...)
	assert.Equal(t, orderLine(0)+"\n", out)
	assert.Contains(t, remarks, "sold out")

	_, remarks = s.run(124, append(call, `{"Then": "wait"}`, "--timeout", "200ms")...)
	assert.Contains(t, remarks, "timed out after 200ms")

	reader := s.start(append(call, `{"Count": 1, "Then": "wait"}`)...).Expect(orderLine(0)) // before the stream ends
	stop()
	assert.Equal(t, 1, s.ended(reader.Cmd))
}

func TestStatShowsWhoWaitsOnAService(t *testing.T) {
	s := newShell(t)
	serveShop(s)
	reader := s.start("call", "shop", "--method", "orders", "--json", `{"Count": 2, "Then": "wait"}`).Expect(orderLine(0)).Expect(orderLine(1))
	caller := s.start("call", "shop", "--method", "hang", "x")
	var out string
	proctest.Until(t, "both callers wait", func() bool {
		out = s.ok("stat", "shop")
		return strings.Count(out, ": reply, for") == 2 && strings.Contains(out, ": 2 messages\n")
	})
	assert.Regexp(t, fmt.Sprintf(`(?m)^owner +%d%s$`, os.Getpid(), commandLine(".*")), out)
	assert.Regexp(t, fmt.Sprintf(`(?m)^waiter +%d%s: reply, for`, caller.PID(), commandLine(".*--method hang.*")), out)
	assert.Regexp(t, fmt.Sprintf(`(?m)^stream to +%d%s: 2 items sent, 0 unread$`, reader.PID(), commandLine(".*")), out)

	var report struct {
		Name    string
		Streams []inspect.Object
	}
	require.NoError(t, json.Unmarshal([]byte(s.ok("stat", "shop", "--json")), &report))
	assert.Equal(t, "shop", report.Name)
	require.Len(t, report.Streams, 1)
	assert.Equal(t, reader.PID(), report.Streams[0].Owners[0].PID)
}
