"""The words that hint at a column's role, in its name or in its labels.

They are English, German, French, Spanish, Portuguese, Italian and Dutch, without accents. A word
also matches with an s at its end.
"""

import unicodedata
from enum import Enum

from dml4ssi.read.names import words_of


class Hint(Enum):
    # In names.
    TIME = (
        "time timestamp ts at date datetime dt day week period t created start started when utime "
        "zeit zeitpunkt zeitstempel datum tag woche jour heure horodatage semaine fecha hora dia "
        "semana data giorno settimana ora tijd dag"
    )
    END = (
        "end ended stop stopped drop dropped dropoff finish finished delivered completed closed "
        "until done ende fin fim fine einde"
    )
    EXPOSURE = (
        "exposure exposed assignment assigned assign enrolled enrollment enrolment allocation "
        "allocated bucketed entered join joined first"
    )
    ARM = (
        "arm treatment treated treat trt variant variation ab abtest condition assignment assigned "
        "variante behandlung traitement tratamiento tratamento trattamento bras brazo testgruppe "
        "testgroup"
    )
    GROUP = "group grp bucket cell experiment exp test d w gruppe groupe grupo gruppo groep"
    EXPERIMENT = "experiment experimento esperimento"
    NAMED_TEST = "exp test flag feature"  # which name an experiment only as in test_id or flag_name
    LEVER = (
        "segment cohort exposure exposed policy discount promo promotion coupon send campaign "
        "version algorithm algo model offer split holdout control rabatt remise descuento"
    )
    MARKET = (
        "market city region country metro store shop site airport origin area geo location branch "
        "outlet restaurant school clinic stadt land markt filiale ville pays marche magasin ciudad "
        "pais mercado tienda cidade loja citta paese negozio stad winkel"
    )
    ZONE = "zone zona district borough"
    USER = (
        "user userid customer rider buyer visitor member account guest client person subject uid "
        "player patient student household cookie subscriber nutzer benutzer kunde kunden "
        "utilisateur usuario cliente utente gebruiker klant"
    )
    REQUEST = "request req search quote query trip ride order anfrage demande solicitud richiesta"
    BLOCK = "block slot period window interval switchback bloc bloque"
    STATE = (
        "state idle available availability free queue waiting stock inventory supply driver car "
        "courier busy backlog load surge occupancy utilization utilisation h"
    )
    PROPENSITY = "propensity probability prob chance pscore"
    LABEL = (
        "id uuid key index idx code row unnamed hour weekday dow week month year slot zip nr "
        "latitude longitude lat lon lng sku"
    )
    EARLIER = (
        "recent recency past previous prev prior pre before lag lagged baseline history historical "
        "signup registered registration birth dob vorher avant antes previo"
    )
    LATER = "last latest current post after updated lifetime final"
    FIXED = (
        "age gender sex country device platform os browser language locale tenure newbie zip "
        "alter geschlecht gerat land sexe appareil pays edad genero sexo dispositivo pais idade "
        "eta leeftijd"
    )
    TRAIT = (
        "tier plan type size channel source category class premium member loyalty returning new "
        "mobile weekend holiday rain weather income payment grade typ tipo kanal canal"
    )
    STATUS = "status outcome result statut estado stato"
    EVENT = "event action activity step ereignis aktion evenement evento accion azione"
    # Outcomes of which more is better, and which are zero where nothing happened.
    GAIN = (
        "revenue sale gmv spend spent fare booked booking converted conversion convert purchase "
        "purchased bought click clicked order ordered profit tip retained retention accepted "
        "usd eur gbp subtotal "
        "amount net value paid subscribed visit completed success umsatz betrag kauf gekauft "
        "bestellung klick montant achat vente revenu commande clic ingreso importe compra venta "
        "pedido receita valor importo ricavi acquisto omzet bedrag"
    )
    # Those of which less is better.
    LOSS = (
        "cost cancel cancelled canceled cancellation error crash refund refunded churn churned "
        "complaint late failure failed bounce bounced unsubscribe unsubscribed ticket kosten "
        "storno erstattung remboursement annulation reembolso rimborso"
    )
    # Outcomes that have no value where nothing happened.
    SCORE = "outcome y rating score satisfaction nps bewertung"
    DELAY = "minute second duration delay wait latency time dauer duree duracion durata"
    ATTENTION = "watch watched listen listened play played session engagement site spent"

    # In labels.
    CONTROL = (
        "control ctrl ctl holdout baseline placebo untreated kontrolle kontrollgruppe controle "
        "temoin controllo testigo"
    )
    TREATED = (
        "treatment treated treat variant variation test experiment experimental exposed challenger "
        "variante testgruppe behandlung traitement tratamiento tratamento trattamento prueba teste"
    )
    AS_BEFORE = (
        "old current default off no none without original existing legacy standard alt ancien sans "
        "sin ohne kein keine"
    )
    KIND = (  # of a person or a device
        "male female m f men women ios android mobile desktop tablet web app returning urban rural "
        "free premium small medium large"
    )
    SEEN = "view viewed pageview impression exposure exposed assigned assignment visit shown"


_WORDS = {hint: frozenset(hint.value.split()) for hint in Hint}


def words(text: str) -> set[str]:
    """Those of a name or a label, without accents, and also without an s at their end."""
    letters = unicodedata.normalize("NFKD", text)
    plain = words_of("".join(char for char in letters if not unicodedata.combining(char)))
    return {*plain, *(word.removesuffix("s") for word in plain if len(word) > 3)}


def says(text: str, *hints: Hint) -> bool:
    """Whether the text has a word of any of these hints."""
    return any(hinted(text, hint) for hint in hints)


def hinted(text: str, hint: Hint) -> frozenset[str]:
    return _WORDS[hint] & words(text)


def is_bad(name: str) -> bool:
    """Whether less of an outcome with this name is better."""
    is_delay = says(name, Hint.DELAY) and not says(name, Hint.ATTENTION)
    return is_delay or says(name, Hint.LOSS)
