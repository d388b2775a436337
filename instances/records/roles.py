"""What a column of records holds, as far as its header tells."""

import re
from functools import lru_cache

from perishopt.instances.records.date_words import WEEK_WORDS, folded

_ITEMS = "item product article artikel produkt produit producto articulo prodotto articolo produto artigo material"
_CODES = "code id no nr number nummer ref codigo codice cod"
_NAMES = "name nom nombre nome naam bezeichnung description"


def _compounds(stems: str, endings: str) -> str:
    return " ".join(f"{stem}{ending} {ending}{stem}" for stem in stems.split() for ending in endings.split())


# Whole headers without case, accents and spacing. A role takes the first line that some column matches.
_HEADERS = {
    "date": (
        "date datum fecha data dato tarih дата 日期 日付 날짜 ds",
        "saledate salesdate dateofsale solddate transactiondate invoicedate orderdate verkaufsdatum belegdatum",
        "datetime timestamp day tag jour dia giorno dag weekstarting weekending",
        " ".join(WEEK_WORDS) + " month monat mois mes mese maand period periode periodo time zeit zeitpunkt",
    ),
    "item": (
        f"sku skuid skucode stockcode artnr plu ean gtin upc barcode reference артикул {_compounds(_ITEMS, _CODES)}",
        f"{_ITEMS} vare vara tuote towar urun товар 商品 产品 상품 uniqueid",
        f"name skuname 商品名 商品名称 наименование nazwa {_compounds(_ITEMS, _NAMES)}",
        "description bezeichnung designation libelle descripcion descrizione descricao omschrijving",
    ),
    "quantity": (
        "forecast prognose prevision previsione previsao pronostico prognoza прогноз yhat",
        "quantity qty quantitysold qtysold unitssold soldunits salesquantity salesqty salesunits unitsales menge "
        "verkaufsmenge absatz quantite qte cantidad cant quantita qta quantidade qtd qtde aantal antal ilosc mnozstvi "
        "maara miktar количество колво 数量 销量 수량",
        "units demand sold pieces pcs cases anzahl stuck stueck stk bedarf nachfrage demande demanda domanda unites "
        "unidades pezzi hoeveelheid adet",
        "sales amount volume count value ventes ventas vendite vendas verkauf verkoop sprzedaz продажи y",
    ),
    "price": (
        "unitprice priceperunit priceeach sellingprice saleprice salesprice sellprice einzelpreis stuckpreis "
        "verkaufspreis prixunitaire preciounitario prezzounitario precounitario stuksprijs "
        "pu puht puttc pvp vk vkpreis 单价 単価 단가",
        "price preis prix precio prezzo preco prijs pris hinta cena fiyat цена 价格 価格 가격",
    ),
    "status": (
        "status orderstatus linestatus statut etat estado stato situacao статус",
        "type transactiontype linetype saletype saleorreturn typ belegart buchungsart tipo",
    ),
    "returned": (
        "returned returns refunded quantityreturned qtyreturned unitsreturned returnedquantity returnedqty "
        "returnedunits returnquantity returnqty retoure retouren retourenmenge retours devoluciones resi возврат",
    ),
    "cancelled": ("cancelled canceled iscancelled iscanceled void voided storno storniert annule anulado annullato",),
    "batch": (
        f"batch lot charge los lote lotto partij partia партия 批次 {_compounds('batch lot charge chargen', _CODES)}",
        "sample crate pallet trial replicate probe",
    ),
    "age": (
        "age alter edad eta idade leeftijd wiek возраст storagetime daysinstorage daysstored lagerdauer lagertage",
        "days day tage tag jours jour dias dia giorni dagen hours stunden weeks wochen months years time zeit t",
    ),
    "remaining": (
        "remaining remains left rest restmenge restbestand verbleibend restant reste restante rimanente rimanenza "
        "resterend остаток surviving survival saleable sellable good fresh",
        "stock onhand bestand existencias giacenza voorraad weight mass gewicht poids peso share fraction",
    ),
    "initial": (
        "initial initialquantity initialqty initialunits initialweight startquantity batchsize lotsize received "
        "delivered quantityreceived unitsreceived anfangsbestand anfangsmenge inicial iniziale",
    ),
    "received": (
        "received receivedon receiveddate datereceived delivered deliverydate arrival arrivaldate harvestdate "
        "productiondate packed packdate lieferdatum wareneingang eingang",
    ),
}
# Single words that give a longer header away, as in "Qty shipped" or "Date de vente".
_WORDS = {
    "date": "date datum fecha data timestamp datetime дата week month",
    "quantity": "forecast prognose quantity qty units menge quantite qte cantidad quantita quantidade aantal sold "
    "demand unidades unites pezzi stuck anzahl",
    "price": "price preis prix precio prezzo preco prijs цена",
    "batch": "batch lot charge lote lotto",
    "age": "age alter edad days hours weeks tage jours dias giorni",
    "initial": "initial original starting delivered received",
    "lost": "lost loss losses spoiled spoilt spoilage waste wasted discarded decayed rotten dead verlust verdorben "
    "schwund perte pertes perdida perdidas merma",
    "remaining": "remaining left rest restant restante rimanente surviving saleable sellable good",
}
_AGAINST = {
    "date": "expiry expiration due best birth",
    "quantity": "stock hand returned cost price revenue value lower upper error",
    "initial": "days hours weeks since date",
    "price": "total line extended cost purchase buy competitor gesamt totale",
}
# Columns that are neither an item nor its amount.
_BYSTANDERS = re.compile(
    r"(store|shop|branch|filiale|magasin|tienda|negozio|loja|customer|client|cliente|kunden?|invoice|receipt|ticket|"
    r"order|transaction|bon|beleg|rechnungs?|facture|factura|till|cashier|region|country|channel|category|weekday|"
    r"dayofweek|wochentag|year|jahr|hour|time|uhrzeit|heure|hora|ora|notes?|comments?|remarks?|bemerkung|unit|uom|"
    r"einheit|currency|revenue|turnover|umsatz|betrag|montant|importe|importo|member|money|discount|rabatt|promo|promotion|holiday|index|unnamed\d*|row|)"
    r"(id|no|nr|number|nummer|name|code)?"
)
_UNIT = re.compile(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]\s*$")
_LINKS = {"de", "du", "del", "di", "do", "d", "l"}
_RANKS = {
    role: {header: rank for rank, line in reversed(list(enumerate(lines))) for header in line.split()}
    for role, lines in _HEADERS.items()
}
VAGUE_QUANTITY = len(_HEADERS["quantity"]) - 1
"""The rank of headers such as "Sales", which may as well be money."""


def words(label: object) -> list[str]:
    """
    >>> words("InvoiceDate (UTC)"), words("Quantité_vendue")
    (['invoice', 'date', 'utc'], ['quantite', 'vendue'])
    """
    return re.findall(r"[^\W_]+", folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", str(label)[:200])))


def plain(label: object) -> str:
    """A header without its case, accents, spacing and punctuation."""
    return "".join(words(label))


@lru_cache(maxsize=2**14)
def rank(label: str, role: str) -> float | None:
    """How plainly a header names a role, from 0 upwards; None if it does not."""
    bare = [word for word in words(_UNIT.sub("", label[:200])) if word not in _LINKS]
    if (found := _RANKS.get(role, {}).get("".join(bare))) is not None:
        return found
    telling = set(bare) & set(_WORDS.get(role, "").split()) or (role == "date" and "".join(bare).endswith("datum"))
    return 1.5 if telling and not set(bare) & set(_AGAINST.get(role, "").split()) else None


def names_a_role(label: str) -> bool:
    return any(rank(label, role) is not None for role in _RANKS)


def is_bystander(label: str) -> bool:
    return bool(_BYSTANDERS.fullmatch(plain(label))) or any(plain(label) in _RANKS[role] for role in ("date", "status"))


def counts_weeks(label: str) -> bool:
    return any(word.removeprefix("year").removeprefix("iso") in WEEK_WORDS for word in words(label))


def ends_weeks(label: str) -> bool:
    """Whether each date is the last day of its week."""
    return plain(label).startswith(("weekend", "wkend", "wochenende", "findesemaine")) or plain(label) == "we"
