// Pool keeps unreliable work in child processes. One input crashes its worker and
// another hangs it, and every other input still gets its result, in order.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

var Convert = rpc.Method[string, string]("convert")

// convert stands for a library that cannot be trusted with the main process.
func convert(_ context.Context, word string) (string, error) {
	switch word {
	case "crash":
		os.Exit(3)
	case "hang":
		time.Sleep(time.Hour)
	}
	return strings.ToUpper(word), nil
}

func main() {
	var s rpc.Service
	Convert.Handle(&s, convert)
	s.ServeIfWorker() // a worker is this program again, and gets no further
	demo.Main(parent, nil)
}

func parent() {
	ctx := context.Background()
	pool := demo.Must(rpc.NewPool(ctx, 2, nil, rpc.TaskTimeout(2*time.Second), rpc.Grace(100*time.Millisecond)))
	defer pool.Close()

	words := []string{"one", "crash", "two", "hang", "three"}
	i := 0
	for result, err := range Convert.Map(ctx, pool, slices.Values(words)) {
		switch word := words[i]; word {
		case "crash":
			demo.Require(errors.Is(err, mailbox.ErrPeerDied), "the crash gave %v", err)
			fmt.Printf("%s: %v\n", word, err)
		case "hang":
			demo.Require(errors.Is(err, context.DeadlineExceeded), "the hang gave %v", err)
			fmt.Printf("%s: %v\n", word, err)
		default:
			demo.Require(result == strings.ToUpper(word), "%s gave %q and %v", word, result, err)
			fmt.Printf("%s: %s\n", word, result)
		}
		i++
	}
}
