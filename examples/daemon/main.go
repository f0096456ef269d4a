// Daemon is a service with a method and a stream, and a client of it. The daemon
// is killed in mid-stream and started again, and the client carries on.
package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

type Fraction struct{ Top, Bottom int }

// The daemon and its clients share these.
var (
	Divide    = rpc.Method[Fraction, int]("divide")
	Multiples = rpc.Stream[int, int]("multiples")
	ErrZero   = errors.New("division by zero")
)

var ctx = context.Background()

func main() {
	rpc.RegisterError("zero", ErrZero)
	demo.Main(client, demo.Roles{"daemon": daemon})
}

func daemon(int) {
	var s rpc.Service
	Divide.Handle(&s, func(_ context.Context, f Fraction) (int, error) {
		if f.Bottom == 0 {
			return 0, fmt.Errorf("%d/0: %w", f.Top, ErrZero)
		}
		return f.Top / f.Bottom, nil
	})
	Multiples.Handle(&s, func(_ context.Context, of int, send func(int) error) (err error) {
		for n := of; err == nil; n += of {
			err = send(n) // waits while the client is behind
		}
		return err
	})
	demo.Check(s.Serve(ctx, "calculator"))
}

func client() {
	calculator := rpc.NewClient("calculator")
	defer calculator.Close()
	first := demo.Start("daemon", 1, nil)
	fmt.Println("84/2 is", demo.Must(Divide.Call(ctx, calculator, Fraction{84, 2}))) // waits for the daemon

	_, err := Divide.Call(ctx, calculator, Fraction{1, 0})
	demo.Require(errors.Is(err, ErrZero), "1/0 gave %v", err)
	fmt.Println("1/0 gave ErrZero:", err)

	due := 7
	for n, err := range Multiples.Call(ctx, calculator, 7) {
		if err != nil {
			demo.Require(errors.Is(err, mailbox.ErrPeerDied), "the stream gave %v", err)
			fmt.Println("the stream gave all that was sent, and then ErrPeerDied")
			break
		}
		demo.Require(n == due, "the stream gave %d for %d", n, due)
		if due += 7; n == 70 {
			fmt.Println("killing the daemon at", n)
			first.Kill()
		}
	}

	second := demo.Start("daemon", 2, nil)
	defer second.Kill()
	fmt.Println("after the restart, 9/3 is", demo.Must(Divide.Call(ctx, calculator, Fraction{9, 3})))
}
