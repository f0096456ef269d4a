package rpc_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/pipepost/pipepost/mailbox/rpc"
)

func Example() {
	// Both programs declare these.
	upper := rpc.Method[string, string]("upper")
	words := rpc.Stream[string, string]("words")

	// The server, which is usually another process.
	var s rpc.Service
	upper.Handle(&s, func(_ context.Context, text string) (string, error) { return strings.ToUpper(text), nil })
	words.Handle(&s, func(_ context.Context, text string, send func(string) error) error {
		for word := range strings.FieldsSeq(text) {
			if err := send(word); err != nil {
				return err
			}
		}
		return nil
	})
	ctx, stop := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- s.Serve(ctx, "text") }()

	// A client.
	client := rpc.NewClient("text")
	defer client.Close()
	fmt.Println(upper.Call(ctx, client, "hello"))
	for word, err := range words.Call(ctx, client, "one two") {
		fmt.Println(word, err)
	}

	stop()
	if err := <-served; err != nil {
		log.Fatal(err)
	}
	// Output:
	// HELLO <nil>
	// one <nil>
	// two <nil>
}
