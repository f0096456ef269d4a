package main

import (
	"cmp"
	"errors"
	"io"
	"math"

	"github.com/spf13/cobra"
)

// A taker empties a mailbox, as far as its flags say, for recv and move.
type taker struct {
	*box
	timeout timeout
	wanted  int // or 0 for all
	noWait  bool
}

func addCount(cmd *cobra.Command, wanted *int) {
	addFlag(cmd, wanted, parsePositive, "count", "n", "", "stop after this `number` of messages")
}

func (t *taker) addTo(cmd *cobra.Command) {
	addCount(cmd, &t.wanted)
	cmd.Flags().BoolVar(&t.noWait, "no-wait", false, "stop when the mailbox is empty")
}

// repeat calls take, which deals with up to most messages, until that gives io.EOF
// or has dealt with all that are wanted.
func (t *taker) repeat(take func(most int) (int, error)) (result error) {
	taken := 0
	for all := cmp.Or(t.wanted, math.MaxInt); taken < all; {
		n, err := take(all - taken)
		taken += n
		if text, ok := unreadable(err); ok {
			remark("%s", text)
			result = exitFailure
		} else if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
	}
	if t.wanted > 0 && taken == 0 && result == nil {
		return exitNoMessage
	}
	return result
}
