package main

import (
	"fmt"
	"log"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"
)

// A request appends a token that is used only once, or reads the key if the token is empty.
type request struct{ key, token string }

type response struct {
	unknown bool   // the connection broke before the reply
	length  int    // after an append
	value   string // of a read
}

type history struct {
	began time.Time

	sync.Mutex
	operations []porcupine.Operation
	lastAppend time.Duration // when the latest acknowledged one was sent
}

func newHistory() *history { return &history{began: time.Now()} }

func (h *history) now() time.Duration { return time.Since(h.began) }

func (h *history) add(client int, sent time.Duration, in request, out response) {
	answered := int64(h.now())
	h.Lock()
	defer h.Unlock()
	if out.unknown {
		answered = math.MaxInt64
	} else if in.token != "" && client < clientsThroughService {
		h.lastAppend = max(h.lastAppend, sent)
	}
	h.operations = append(h.operations,
		porcupine.Operation{ClientId: client, Input: in, Call: int64(sent), Output: out, Return: answered})
}

func (h *history) appendedSince(moment time.Duration) bool {
	h.Lock()
	defer h.Unlock()
	return h.lastAppend > moment
}

func byKey(operations []porcupine.Operation) map[string][]porcupine.Operation {
	keys := map[string][]porcupine.Operation{}
	for _, operation := range operations {
		key := operation.Input.(request).key
		keys[key] = append(keys[key], operation)
	}
	return keys
}

var model = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		value, in, out := state.(string), input.(request), output.(response)
		if in.token == "" {
			return out.value == value, value
		}
		return out.unknown || out.length == len(value)+len(in.token), value + in.token
	},
}

// check needs a last read of every key. An unanswered append that no read has seen is then taken never to have
// happened, which keeps the search small.
func check(operations []porcupine.Operation) error {
	unanswered, applied := 0, 0
	for key, all := range byKey(operations) {
		var kept []porcupine.Operation
		for _, operation := range all {
			if operation.Output.(response).unknown {
				unanswered++
				if !wasRead(operation.Input.(request).token, all) {
					continue
				}
				applied++
			}
			kept = append(kept, operation)
		}
		if result := porcupine.CheckOperationsTimeout(model, kept, time.Minute); result != porcupine.Ok {
			return fmt.Errorf("the history of %s is %s:\n%s", key, result, describe(kept))
		}
	}
	log.Printf("%d operations; %d appends had no reply, and %d of those took effect", len(operations), unanswered, applied)
	return nil
}

func wasRead(token string, operations []porcupine.Operation) bool {
	for _, operation := range operations {
		if strings.Contains(operation.Output.(response).value, token) {
			return true
		}
	}
	return false
}

func describe(operations []porcupine.Operation) string {
	var text strings.Builder
	for _, it := range operations {
		fmt.Fprintf(&text, "client %d %v..%v %+v %+v\n", it.ClientId, time.Duration(it.Call), time.Duration(it.Return), it.Input, it.Output)
	}
	return text.String()
}
